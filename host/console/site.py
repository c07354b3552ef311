"""What the console knows of the site: it files each message, follows every device, and decides what is worth a call."""

import json
import sqlite3
import time
from collections import deque
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from threading import RLock

from edge.text import Payload, decode, listing, log, warn
from host.console.payloads import Event, Health, read_event, read_health, read_state, read_trend
from host.console.store import Store
from host.console.wording import cause_name, moment

_SHORTEST_PATIENCE = 300.0  # seconds without health after which an agent that never signed off counts as down
_MODES = {
    "watching": "Watching",
    "warming up": "Warming up",
    "rebaselining": "Learning",
    "suppressed": "Machine stopped",
}


@dataclass
class Device:
    name: str
    heard: float  # on the monotonic clock: its latest health, or when we began to listen
    health: Health | None = None
    intervals: deque[float] = field(default_factory=lambda: deque(maxlen=3))
    down_since: float | None = None  # by the calendar
    down_at: float = 0.0  # the same, on the monotonic clock
    reported: bool = False
    retired: bool = False

    @property
    def down(self) -> bool:
        return self.down_since is not None

    @property
    def doing(self) -> str:
        if not self.health:
            return "No health yet"
        if self.down:
            return "Not heard from" if self.health.up else "Stopped" if self.health.farewell else "Connection lost"
        return _MODES.get(self.health.mode, self.health.mode.capitalize())


class Site:
    """Health comes too often for an SD card, so it is kept in memory and written only when it matters."""

    def __init__(self, store: Store, down_seconds: float, clock: Callable[[], float] = time.monotonic) -> None:
        self.store, self._down_seconds, self._clock = store, down_seconds, clock
        self._lock = RLock()
        self._strangers: set[str] = set()
        self._devices = {row["name"]: self._restored(row) for row in store.run("SELECT * FROM devices")}

    def devices(self) -> dict[str, Device]:
        with self._lock:
            return {name: device for name, device in self._devices.items() if not device.retired}

    def take(self, name: str, leaf: str, content: bytes, retained: bool = False) -> None:
        """File one message. Raises sqlite3.Error if it cannot, so that the broker keeps it."""
        if not content:
            return  # someone has removed a retained message
        try:
            with self._lock:
                self._take(name, leaf, decode(content), retained)
        except ValueError as error:
            if name not in self._strangers and len(self._strangers) < 1000:
                self._strangers.add(name)
                warn(f"a message on {name[:200]}/{leaf} is ignored: {error}.")

    def _take(self, name: str, leaf: str, payload: Payload, retained: bool) -> None:
        if leaf == "health":
            self._take_health(name, read_health(payload), retained)
            return
        with self.store.transaction():
            if leaf == "alarm":
                self._take_event(name, read_event(payload, time.time()), in_turn=True)
            elif leaf == "trend":
                self.store.add_trend(name, read_trend(payload))
            elif leaf == "state":
                seq, standing = read_state(payload, time.time())
                for event in standing:
                    self._take_event(name, event, in_turn=False)
                if not payload.get("more_alarms"):  # a list that was cut to fit the broker ends nothing
                    self.store.reconcile(name, seq, standing)
        device = self._devices.setdefault(name, Device(name, self._clock()))
        if leaf == "alarm" and device.retired:
            self._keep(device, replace(device, retired=False))

    def _take_event(self, name: str, event: Event, in_turn: bool) -> None:
        key = self.store.add_event(name, event, in_turn)
        back = event.event == "unshelved" and not event.by and event.severity != "low"
        if key is not None and (event.is_call or back):
            about = listing([tag.name for tag in event.tags], 3) or cause_name(event.cause)
            word = "Still in alarm" if back else "Alarm" if event.kind == "process" else "Data alarm"
            self.store.add_message(f"{word} on {name}: {about}", f"{moment(event.time)}: {event.text}", key)

    def _take_health(self, name: str, health: Health, retained: bool) -> None:
        old = self._devices.get(name) or Device(name, self._clock())
        if retained and health.up and old.down and old.health and old.health.uptime == health.uptime:
            return  # the broker's copy of its last words is no sign of life
        new = replace(old, health=health, heard=self._clock(), intervals=old.intervals.copy())
        if health.up:
            new.down_since, new.reported, new.retired = None, False, False
            before = old.health.uptime if old.health and not old.down and not retained else None
            if before is not None and health.uptime is not None and health.uptime > before:
                new.intervals.append(health.uptime - before)
        else:
            if old.health and not health.farewell:  # the last will holds nothing but the status
                new.health = replace(old.health, up=False, farewell=False, problems=())
            if not old.down:
                new.down_since, new.down_at = time.time(), self._clock()
        back = old.reported and health.up
        self._keep(old, new, (f"{name} is back", f"{moment(time.time())}: its agent is up again.") if back else None)

    def listen_afresh(self) -> None:
        """We have just connected: the silence so far was our own, and the agents need time to reconnect too."""
        with self._lock:
            for device in self._devices.values():
                device.heard = device.down_at = self._clock()

    def tick(self) -> None:
        """Notice agents that have fallen silent, and report those that stay down. Only while we are connected."""
        now = self._clock()
        with self._lock:
            for old in list(self._devices.values()):
                if not old.down and old.health and now - old.heard > _patience(old):
                    self._keep(old, replace(old, down_since=time.time() - (now - old.heard), down_at=now))
                elif old.down_since and not (old.reported or old.retired) and now - old.down_at >= self._down_seconds:
                    body = f"{moment(old.down_since)}: {old.doing.lower()}. No alarm can come from it until it is back."
                    self._keep(old, replace(old, reported=True), (f"{old.name} is down", body))

    def retire(self, name: str) -> bool:
        """Take a device that is not up off the pages, until it is heard again."""
        with self._lock:
            old = self._devices.get(name)
            if old is None or (old.health and not old.down):
                return False
            self._keep(old, replace(old, retired=True))
        log(f"{name} was removed from the list")
        return True

    def _keep(self, old: Device, new: Device, message: tuple[str, str] | None = None) -> None:
        if _lasting(new) != _lasting(old):
            health = new.health and json.dumps(asdict(new.health))
            with self.store.transaction():
                self.store.run("INSERT OR IGNORE INTO devices (name) VALUES (?)", new.name)
                self.store.run(
                    "UPDATE devices SET health = ?, interval = ?, down_since = ?, reported = ?, retired = ?"
                    " WHERE name = ?",
                    *(health, max(new.intervals, default=None), new.down_since, new.reported, new.retired, new.name),
                )
                if message:
                    self.store.add_message(*message)
        self._devices[new.name] = new

    def _restored(self, row: sqlite3.Row) -> Device:
        device = Device(row["name"], self._clock(), down_since=row["down_since"], down_at=self._clock())
        device.reported, device.retired = bool(row["reported"]), bool(row["retired"])
        device.intervals.extend(filter(None, [row["interval"]]))
        if row["health"]:
            fields = json.loads(row["health"])
            device.health = Health(**fields | {"problems": tuple(fields["problems"])})
        return device


def _patience(device: Device) -> float:
    return max(_SHORTEST_PATIENCE, 3 * max(device.intervals, default=0))


def _lasting(device: Device) -> object:
    """What must outlive a restart."""
    health = device.health and (device.health.up, device.health.model, device.health.commands)
    return health, _patience(device) // 60, device.down_since, device.reported, device.retired
