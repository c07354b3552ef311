"""Two ways to run the agent in a test: in this process with a clock of our own, and as the real command."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

from edge.agent.agent import Agent
from edge.agent.control import STATUS, ask_agent
from edge.agent.loaded import LoadedPack
from edge.agent.reporter import Reporter
from edge.agent.state.store import StateFolder
from edge.config import Config
from edge.errors import InputError
from edge.pack import encode_pack
from edge.sources.inbox import Inbox, Sample, seconds_of
from tests.edge.net.broker import checked, wait_until
from tests.plants import small_pack, small_plant, with_step

ROOT = Path(__file__).parents[3]
FAULTY = "FIT103"


def write_pack(folder, pack=None):
    (folder / "plantwatch.pack").write_bytes(encode_pack(pack or small_pack()))
    return folder / "plantwatch.pack"


def quiet(rows=600):
    return small_plant(4000, seed=1).rows(0, rows)


def faulty(start=200, stop=300, rows=600, sigmas=6):
    return with_step(small_plant(4000, seed=1), 2, start, stop, sigmas).rows(0, rows)


def documented(page, start):
    """The block of code in a page of the docs that begins with `start`."""
    blocks = re.findall(r"(?ms)^```\w*\n(.*?)^```", (ROOT / "docs" / page).read_text(encoding="utf-8"))
    return next(block for block in blocks if block.startswith(start))


def story(events):
    return [(event["event"], event["cause"]) for event in events]


def damage(path, rng):
    """Do to a file one of the things that a worn card does."""
    content = path.read_bytes()
    at, length = rng.randrange(len(content) or 1), rng.choice([1, 1, 30, 512])
    patch = rng.choice([bytes(length), b"\xff" * length, rng.randbytes(length), content[:length]])
    outcomes = [content[:at] + patch + content[at + length :]] * 4 + [content[:at], content + content[:at], None]
    if (outcome := rng.choice(outcomes)) is None:
        path.unlink()
    else:
        path.write_bytes(outcome)


class Rig:
    """A live agent whose source is the test, one sample a second."""

    name, problem = "the test", None

    def __init__(self, folder, pack=None, **settings):
        self.now = 0.0
        settings = {"pack": str(write_pack(folder, pack)), "state": str(folder / "state"), "device": "rig", **settings}
        self.path = Path(settings["state"])
        self.config = Config.parse({"source": "mqtt://127.0.0.1/unused", **settings})
        self.start()

    def start(self):
        self.folder = StateFolder(self.path)
        model = LoadedPack(self.config.pack, self.config.engine)
        self.agent = Agent(self.config, model, self, Inbox(), self.folder, clock=lambda: self.now)
        self.reporter = Reporter(self.agent)

    def crash_and_start(self):
        self.folder.close()
        self.start()

    def feed(self, table, flaws=None):
        for time, values in zip(table.datetimes(), table.values.tolist(), strict=True):
            self.agent.inbox.put(Sample(values, time, seconds_of(time), flaws))
            self.agent.take(self.agent.inbox.take())
            self.wait(1)
        return self

    def wait(self, seconds):
        self.now += seconds
        self.agent.tick()
        return self

    def command(self, command, **fields):
        self.agent.command(json.dumps({"command": command, **fields}).encode())
        return self

    def events(self):
        """Take what waits in the outbox, as a broker would."""
        events = []
        while first := self.agent.outbox.first():
            events.append(checked("alarm", first[1]))
            self.agent.outbox.mark_sent(first[0])
        checked("state", json.dumps(self.reporter.state()))
        return events

    def health(self):
        return checked("health", json.dumps(self.reporter.health()))


def environment(folder, **extra):
    inherited = {key: value for key, value in os.environ.items() if not key.startswith(("NOTIFY_", "PLANTWATCH_"))}
    return {**inherited, "XDG_STATE_HOME": str(folder / "home"), "PYTHONPATH": str(ROOT), **extra}


def edge_agent(folder, *arguments, env=None, **options):
    """Run the command to its end, in `folder`."""
    command = [sys.executable, "-m", "edge", *map(str, arguments)]
    env = environment(folder, **env or {})
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=120, **options)


class Running:
    """The command in the background, as the device "line1" with its state in `folder`/state."""

    def __init__(self, folder, *arguments, config="", env=None, **options):
        self.state, self._log = folder / "state", folder / "agent.log"
        (folder / "agent.toml").write_text(config)
        command = [sys.executable, "-m", "edge", "--config", "agent.toml", "--device", "line1", "--state", "state"]
        with self._log.open("ab") as log, (folder / "agent.out").open("ab") as out:
            self.process = subprocess.Popen(
                [*command, *map(str, arguments)],
                cwd=folder,
                env=environment(folder, **env or {}),
                stdout=out,
                stderr=log,
                **options,
            )

    @property
    def log(self):
        return self._log.read_text()

    def wait_for_log(self, text, times=1):
        wait_until(lambda: self.log.count(text) >= times or self.process.poll() is not None)
        assert self.log.count(text) >= times, self.log

    def wait_for_health(self, condition=lambda health: True):
        def ask():
            assert self.process.poll() is None, self.log
            try:
                health = ask_agent(self.state, STATUS)["health"]
            except InputError:
                return None
            return health if condition(health) else None

        return wait_until(ask)

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        self.process.kill()
        self.process.wait()
        if self.process.stdin:
            self.process.stdin.close()
        if failure:
            print(self.log)
        else:
            assert "Traceback" not in self.log


def publish_rows(publisher, agent, table, connections=1):
    """Send `table` to the topic "plant", once `agent` listens."""
    agent.wait_for_log("connected to the source", connections)
    for time, values in zip(table.datetimes(), table.values.tolist(), strict=True):
        publisher.publish("plant", {"time": time.isoformat(), **dict(zip(table.tags, values, strict=True))})
