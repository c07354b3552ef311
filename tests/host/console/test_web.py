"""The pages, the CSV and the guards, with the broker's place taken by the test."""

import csv
import html
import io
import re
import time
from datetime import date, datetime, timedelta

import pytest

from benchmarks.console import event, health, trend
from edge.text import encode
from host.console import history, web
from host.console.access import MOST_GUESSES
from host.console.config import load_config
from host.console.service import Console
from tests.edge.net.broker import checked
from tests.host.console.rig import HOSTILE

RAISED = event("line1", 1, time.time() - 600)


class Rig:
    def __init__(self, folder):
        self.console = Console(load_config(broker="mqtt://127.0.0.1", state=str(folder)))  # never started
        self.console.store.run("PRAGMA synchronous = OFF")
        self.console.subscriber.connected = True
        self.sent = []
        self.console.subscriber.command = lambda _, command: self.sent.append(checked("cmd", encode(command)))
        self.open()

    def open(self, password=None):
        self.client = web.make_app(self.console, password).test_client()

    def take(self, leaf, *payloads, device="line1"):
        for payload in payloads:
            self.console.site.take(device, leaf, encode(payload))
        return self

    def words(self, path="/"):
        response = self.client.get(path)
        assert response.status_code == 200
        return text_of(response)

    def post(self, path, form="/alarms/1", **fields):
        hidden = dict(re.findall(r'name="(token|calls)" value="([^"]*)"', self.client.get(form).text))
        return self.client.post(path, data=hidden | fields, follow_redirects=True)

    def csv(self, query=""):
        content = self.client.get(f"/alarms.csv{query}").data.decode("utf-8-sig")
        return list(csv.DictReader(io.StringIO(content)))


def text_of(response):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", response.text)).split())


@pytest.fixture
def rig(tmp_path, monkeypatch):
    monkeypatch.setattr(web, "ANSWER_SECONDS", 0)
    rig = Rig(tmp_path)
    yield rig
    rig.console.close()


def test_the_front_page_never_passes_a_blind_site_off_as_a_quiet_one(rig):
    assert "None is known" in rig.words() and "No agent has been heard" in rig.words()
    assert "Every device is watching" in rig.take("health", health()).words()
    assert "line1 Up Watching d4986b703df4 24 MiB 3 MiB" in rig.words()
    assert "not every device is watching" in rig.take("health", health(mode="warming up"), device="line2").words()
    rig.take("alarm", RAISED | {"kind": "data", "cause": "silent", "tags": []})
    assert "0 of 2 devices watching" in rig.words() and "Not watching: no usable data" in rig.words()
    rig.console.subscriber.connected = False
    assert "No new alarm can arrive" in rig.words() and "line2 Unknown" in rig.words()


def test_what_needs_a_person_comes_first(rig):
    changes = [
        {"event": "shelved", "shelved_until": RAISED["time"]},
        {"event": "settled", "severity": "low", "settled": True},
        {"event": "acknowledged", "acknowledged": True},
        {"severity": "medium", "kind": "data", "cause": "missing"},
        {},
    ]
    rig.take("alarm", *(event("line1", 9 - i, time.time() - i, f"T{i}", **one) for i, one in enumerate(changes)))
    assert re.findall(r"line1 · (T\d) (\w+)", rig.words()) == [
        *[("T4", "Unacknowledged"), ("T3", "Unacknowledged")],
        *[("T2", "Acknowledged"), ("T1", "Settled"), ("T0", "Shelved")],
    ]
    assert rig.words().startswith("(2) Now") and "has not gone back to normal" in rig.words("/alarms/2")


def test_names_stay_text_in_every_page_and_in_the_csv(rig):
    alarm = event(HOSTILE, 1, time.time(), HOSTILE, by=HOSTILE, text=f"a;{HOSTILE}")
    rig.take("health", health(problems=[HOSTILE], model=HOSTILE), device=HOSTILE)
    rig.take("alarm", alarm, device=HOSTILE).take("trend", trend(alarm), device=HOSTILE)
    for path in ("/", "/alarms", "/alarms/1", f"/alarms?text={HOSTILE[4:]}"):
        assert HOSTILE in rig.words(path) and "<img src=x" not in rig.client.get(path).text
    (row,) = rig.csv()
    assert (row["device"], row["tags"], row["text"]) == (f"'{HOSTILE}", f"'{HOSTILE}", f"a;'{HOSTILE}")


def test_the_history_is_filtered_counted_and_saved(rig, monkeypatch):
    monkeypatch.setattr(history, "_CSV_BATCH", 2)
    monday = date(2024, 3, 4)
    late = datetime(2024, 3, 3, 23, 59).timestamp()  # on the Sunday before
    first = event("line1", 1, late, "FIT_1")
    again = event("line1", 2, late + 120, "FIT_1", id=first["id"], since=first["since"], event="updated")
    rig.take("alarm", first, again, again | {"seq": 3, "event": "cleared"}, event("line1", 4, late, "FITX1"))
    rig.take("alarm", event("line2", 1, late + 86_400, "PIT", kind="data", cause="stale"), device="line2")
    rig.take("alarm", event("line2", 2, late + 86_400, "PIT", cause="wear", severity="low"), device="line2")

    calls = history.count_calls(rig.console.store, history.Filter(), monday + timedelta(3))
    assert calls.weeks[-2:] == [(monday - timedelta(7), 2), (monday, 2)] and calls.tags[0] == ("line1", "FIT_1", 2)
    assert [rig.csv()[0][key] for key in ("seconds", "calls", "condition")] == ["120", "2", "Cleared"]
    for query, ids in {
        "": ["line1-1", "line1-4", "line2-1", "line2-2"],
        "?text=fit_": ["line1-1"],
        "?device=line2&kind=data": ["line2-1"],
        "?kind=standing&device=line1": ["line1-4"],
        "?kind=notice": ["line2-2"],
        "?kind=process&to=2024-03-03": ["line1-1", "line1-4"],
        "?from=2024-03-04&to=9999-12-31&page=99": ["line2-1", "line2-2"],
    }.items():
        assert [row["id"] for row in rig.csv(query)] == ids
        assert f" {len(ids)} alarm" in rig.words(f"/alarms{query}")
    assert [rig.client.get(path).status_code for path in ("/alarms?from=x", "/alarms/" + "9" * 30)] == [400, 404]


def test_commands_fit_the_contract_and_silence_is_not_taken_for_an_answer(rig):
    rig.take("health", health()).take("alarm", RAISED)
    for fields in ({"command": "acknowledge"}, {"command": "shelve", "seconds": 3600}, {"command": "accept"}):
        shown = text_of(rig.post("/alarms/1", **fields))
        assert rig.sent.pop() == {"id": "line1-1", "by": "console", **fields}
        assert "line1 has not answered" in shown and "Unacknowledged" in shown
    assert rig.post("/alarms/1", command="shelve").status_code == 400
    assert rig.post("/alarms/1", command="rebaseline").status_code == 400


def test_a_call_that_the_operator_has_not_seen_is_not_acknowledged(rig):
    rig.take("health", health()).take("alarm", RAISED, RAISED | {"seq": 2, "event": "updated"})
    assert "has changed since you saw it" in text_of(rig.post("/alarms/1", command="acknowledge", calls=1))
    assert not rig.sent


def test_it_says_when_an_agent_takes_no_commands(rig):
    rig.take("alarm", RAISED).take("health", health(commands=None))
    assert "Shelve" in rig.words("/alarms/1") and "Accept" not in rig.words("/alarms/1")
    assert "only with commands = true" in text_of(rig.post("/alarms/1", command="acknowledge"))
    rig.take("health", health(commands=False))
    assert "does not take commands" in rig.words("/alarms/1") and "Shelve" not in rig.words("/alarms/1")
    assert "its agent takes no commands" in rig.words()


def test_another_site_can_neither_command_nor_read(rig):
    rig.take("health", health()).take("alarm", RAISED)
    form = {"command": "acknowledge", "calls": 1}
    assert rig.client.post("/alarms/1", data=form | {"token": ""}).status_code == 403  # before any session
    assert rig.post("/alarms/1", token="é", **form).status_code == 403
    assert (
        "frame-ancestors 'none'" in rig.client.get("/alarms/1?command=acknowledge").headers["Content-Security-Policy"]
    )
    assert not rig.sent
    hosts = {"rebound.example:8080": 403, "127.0.0.1.example": 403, "[::1]:8080": 200, "127.0.0.1:8080": 200}
    assert {host: rig.client.get("/", headers={"Host": host}).status_code for host in hosts} == hosts


def test_a_password_guards_everything_and_names_the_operator(rig):
    rig.take("health", health()).take("alarm", RAISED).open("pump häuschen")
    for path in ("/", "/alarms", "/alarms.csv", "/alarms/1"):
        assert rig.client.get(path).location.startswith("/sign-in")
    assert "Sign in" in text_of(rig.post("/alarms/1", "/sign-in", command="acknowledge", calls=1)) and not rig.sent
    door = rig.client.get("/alarms/1").location
    assert "What happened" in text_of(rig.post(door, door, name="night shift", password="pump häuschen"))
    rig.post("/alarms/1", command="acknowledge")
    assert rig.sent[0]["by"] == "night shift"

    cookie = rig.client.get_cookie(rig.client.application.config["SESSION_COOKIE_NAME"])
    for password, status in (("pump häuschen", 200), ("a new password", 302)):
        rig.open(password)
        rig.client.set_cookie(cookie.key, cookie.value)
        assert rig.client.get("/").status_code == status
    answers = [rig.post("/sign-in", "/sign-in", password="wrong").status_code for _ in range(MOST_GUESSES + 1)]
    assert answers == [403] * MOST_GUESSES + [429]
