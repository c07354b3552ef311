"""The pages. Each is whole without scripts; static/live.js only fetches it again and swaps what has changed."""

import time
from datetime import date, datetime
from sqlite3 import Row
from typing import Any

from flask import Flask, abort, flash, redirect, render_template, request, url_for
from jinja2 import StrictUndefined
from werkzeug import Response
from werkzeug.exceptions import HTTPException

from edge.text import Payload, log
from host.console import history, wording
from host.console.access import guard, operator
from host.console.chart import Chart, trend_chart
from host.console.notify import TEST
from host.console.service import Console
from host.console.site import Device
from host.console.store import readings

SHELVES = {3600: "1 hour", 8 * 3600: "8 hours", 86_400: "1 day", 7 * 86_400: "7 days"}
ANSWER_SECONDS = 4.0
_ANSWERS = {"acknowledge": "acknowledged", "shelve": "shelved", "unshelve": "unshelved", "accept": "cleared"}
_PAGE, _MOST_STANDING, _PREVIEWS = 50, 50, 6
_ALARM = "/alarms/<int(max=1000000000000):key>"


def make_app(console: Console, password: str | None) -> Flask:
    app = Flask(__name__, template_folder="pages")
    app.jinja_options = {"undefined": StrictUndefined, "trim_blocks": True, "lstrip_blocks": True}
    guard(app, console.store, password)
    for name in ("condition", "counted", "duration", "event_name", "kind_of", "moment", "quantity", "size", "subject"):
        app.add_template_global(getattr(wording, name))
    app.jinja_env.globals.update(commands_for=commands_for, why_no_commands=why_no_commands)
    pages = Pages(console)
    app.context_processor(pages.common)
    app.register_error_handler(HTTPException, lambda error: (render_template("error.html", error=error), error.code))
    app.get("/")(pages.front)
    app.get("/alarms")(pages.past)
    app.get("/alarms.csv")(pages.download)
    app.get(_ALARM)(pages.alarm)
    app.post(_ALARM)(pages.command)
    app.post("/retire")(pages.retire)
    app.post("/test-message")(pages.test_message)
    return app


def why_no_commands(device: Device | None) -> str | None:
    if device is None or device.down:
        return "Its agent is down, so this may be out of date, and it cannot take commands."
    if device.health and device.health.commands is False:
        return "Its agent does not take commands. To allow them, set commands = true under [broker] in its config."
    return None


def commands_for(alarm: Row, device: Device | None) -> list[str]:
    if not alarm["standing"] or why_no_commands(device):
        return []
    knows_accept = device and device.health and device.health.commands  # both came with the same release
    offered = {
        "acknowledge": not alarm["acknowledged"] and alarm["shelved_until"] is None,
        "shelve": alarm["shelved_until"] is None,
        "unshelve": alarm["shelved_until"] is not None,
        "accept": alarm["kind"] == "process" and knows_accept,
    }
    return [command for command, possible in offered.items() if possible]


class Pages:
    def __init__(self, console: Console) -> None:
        self._console, self._store, self._site = console, console.store, console.site

    def common(self) -> dict[str, Any]:
        return {
            "now": time.time(),
            "zone": datetime.now().astimezone().tzname(),
            "deaf": self._console.deaf,
            "devices": self._site.devices(),
            "recipients": self._console.notifier.recipients,
        }

    def front(self) -> str:
        alarms = history.standing(self._store)
        devices = self._site.devices().values()
        urgent = [alarm for alarm in alarms if wording.condition(alarm).style in ("high", "medium")]
        # An agent whose source is lost still calls itself watching.
        blind = {alarm["device"] for alarm in alarms if alarm["cause"] in ("silent", "frozen", "unscored")}
        return render_template(
            "front.html",
            standing=len(alarms),
            urgent=len(urgent),
            alarms=alarms[:_MOST_STANDING],
            previews={alarm["key"]: self._charts(alarm, most=1)[1] for alarm in alarms[:_PREVIEWS]},
            listed=sorted(devices, key=lambda one: (not one.down, not (one.health and one.health.problems), one.name)),
            down=sum(device.down for device in devices),
            watching=sum(device.doing == "Watching" and device.name not in blind for device in devices),
            blind=blind,
            calls=history.calls_since(self._store, time.time() - 7 * 86_400),
        )

    def past(self) -> str:
        wanted = _filter()
        count = history.count_alarms(self._store, wanted)
        pages = max(-(-count // _PAGE), 1)
        page = min(max(request.args.get("page", 1, int), 1), pages)
        return render_template(
            "past.html",
            wanted=wanted,
            query={key: request.args[key] for key in ("device", "text", "kind", "from", "to") if request.args.get(key)},
            names=[row[0] for row in self._store.run("SELECT DISTINCT device FROM alarms ORDER BY 1")],
            count=count,
            page=page,
            pages=pages,
            alarms=history.find_alarms(self._store, wanted, _PAGE, (page - 1) * _PAGE),
            calls=history.count_calls(self._store, wanted, date.today()),
        )

    def download(self) -> Response:
        headers = {"Content-Disposition": f"attachment; filename=alarms-{date.today()}.csv"}
        return Response(history.as_csv(self._store, _filter()), mimetype="text/csv", headers=headers)

    def alarm(self, key: int) -> str:
        alarm, events = self._alarm(key), self._store.events(key)
        shown, charts = self._charts(alarm, request.args.get("trend", type=int))
        seqs = self._store.trend_seqs(key)
        told = [event for event in events if event["event"] in ("raised", "updated", "settled")] or events
        return render_template(
            "alarm.html",
            alarm=alarm,
            events=events,
            told=told[-1],
            readings=readings(told[-1]),
            trends=[event for event in events if event["seq"] in seqs],
            shown=shown,
            charts=charts,
            shelves=SHELVES,
        )

    def command(self, key: int) -> Response:
        alarm, name = self._alarm(key), request.form.get("command", "")
        command: Payload = {"command": name, "id": alarm["id"], "by": operator()}
        if name == "shelve":
            command["seconds"] = request.form.get("seconds", type=int)
        if name not in _ANSWERS or command.get("seconds", 3600) not in SHELVES:
            abort(400, "The console has no such command.")
        if problem := self._send(alarm, command):
            flash(problem, "problem")
        return redirect(url_for("front") if "front" in request.form else url_for("alarm", key=key), 303)

    def _send(self, alarm: Row, command: Payload) -> str | None:
        """Why the agent did not obey, if it did not. The pages change only on the agent's own word."""
        name, device = command["command"], self._site.devices().get(alarm["device"])
        if reason := why_no_commands(device):
            return f"Nothing was sent to {alarm['device']}. {reason}"
        if name not in commands_for(alarm, device) or alarm["calls"] > request.form.get("calls", 0, int):
            return "The alarm has changed since you saw it, so nothing was sent. Have another look."
        before = len(self._store.events(alarm["key"]))
        if problem := self._console.subscriber.command(alarm["device"], command):
            return problem
        log(f"{command['by']} sent {name} for {alarm['id']}")
        deadline = time.monotonic() + ANSWER_SECONDS
        while time.monotonic() < deadline:
            later = [event["event"] for event in self._store.events(alarm["key"])[before:]]
            if _ANSWERS[name] in later or "cleared" in later:
                return None
            time.sleep(0.05)
        takes_them = device and device.health and device.health.commands
        hint = "Its log may say why." if takes_them else "It takes commands only with commands = true under [broker]."
        if name == "accept":
            hint = "An older model first learns the new normal from some hundreds of samples. Its log says more."
        return f"{alarm['device']} has not answered. {hint}"

    def retire(self) -> Response:
        if not self._site.retire(request.form.get("device", "")):
            flash("Only a device that is down can be removed.", "problem")
        return redirect(url_for("front"), 303)

    def test_message(self) -> Response:
        self._console.notifier.tell(TEST)
        flash("A test message is on its way.", "done")
        return redirect(url_for("front"), 303)

    def _alarm(self, key: int) -> Row:
        return self._store.alarm(key) or abort(404, "There is no such alarm.")

    def _charts(self, alarm: Row, seq: int | None = None, most: int = 8) -> tuple[int | None, list[Chart]]:
        """The trend that came with the event `seq`, or else the latest."""
        seqs = self._store.trend_seqs(alarm["key"])
        if not seqs:
            return None, []
        seq = seq if seq is not None and seq in seqs else seqs[-1]
        times, tags = self._store.trend(alarm["key"], seq)
        return seq, [trend_chart(times, series, alarm["began"], alarm["ended"]) for series in tags[:most]]


def _filter() -> history.Filter:
    def day(name: str) -> date | None:
        written = request.args.get(name)
        try:
            return min(max(date.fromisoformat(written), date(1971, 1, 1)), date(2999, 1, 1)) if written else None
        except ValueError:
            abort(400, "A date must look like 2026-03-04.")

    device, text, kind = (request.args.get(name, "")[:200] for name in ("device", "text", "kind"))
    return history.Filter(device, text.strip(), kind, day("from"), day("to"))
