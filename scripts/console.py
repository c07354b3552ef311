"""make console: three copies of the simulated plant, each with its agent, live in the console until Ctrl-C."""

import signal
import subprocess
import sys
import time
import webbrowser
from argparse import ArgumentParser
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event, Thread
from typing import IO

from host import demo_plant
from host.data.table import Table
from scripts.demo import PACK, background, broker, free_port, listening, train_and_pack

_FIRST, _DRIFT = demo_plant.ATTACKS[0], demo_plant.ATTACKS[3]
# The row of the simulated day that each has reached at the start: in a fault, just before one, and between two.
WORKS = {"north-works": _DRIFT.start + 200, "south-works": _FIRST.start - 2, "west-works": 2600}
_AGENT_CONFIG = "[broker]\ncommands = true\nhealth_seconds = 5\n"


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, help="default: 8080 if it is free")
    parser.add_argument("--no-browser", action="store_true")
    arguments = parser.parse_args()
    if not PACK.exists():
        train_and_pack()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    port = arguments.port or (free_port() if listening(8080) else 8080)
    with suppress(KeyboardInterrupt), live_site(PACK, port) as console:
        print(f"\nThe console is at http://127.0.0.1:{port}/ and all its data is simulated. Ctrl-C stops it.")
        print(f"north-works is in alarm. Within a minute, {_FIRST.tag} goes wrong at south-works.", flush=True)
        if not arguments.no_browser:
            Thread(target=webbrowser.open, args=[f"http://127.0.0.1:{port}/"], daemon=True).start()
        console.wait()


@contextmanager
def live_site(pack: Path, port: int) -> Iterator["subprocess.Popen[str]"]:
    """A broker, the agents and the console, whose process this gives."""
    day, stopping = demo_plant.labelled_period(), Event()
    with TemporaryDirectory() as name, ExitStack() as stack:
        folder = Path(name)
        url = stack.enter_context(broker(folder))
        log = stack.enter_context((folder / "log").open("w"))

        def start(module: str, state: str, *flags: object) -> "subprocess.Popen[str]":
            command = map(str, (sys.executable, "-m", module, "--broker", url, "--state", folder / state, *flags))
            return stack.enter_context(background(*command, stdin=subprocess.PIPE, stderr=log))

        console = start("host.console", "console", "--port", port)
        while (folder / "log").read_text().count("connected to the broker") < 1 or not listening(port):
            if console.poll() is not None:
                sys.exit((folder / "log").read_text())
            time.sleep(0.1)
        (folder / "agent.toml").write_text(_AGENT_CONFIG)
        for device, row in WORKS.items():
            flags = "--config", folder / "agent.toml", "--device", device, "--pack", pack, "--source", "-"
            Thread(target=_feed, args=[start("edge", device, *flags).stdin, day, row, stopping], daemon=True).start()
        stack.callback(stopping.set)
        yield console


def _feed(pipe: IO[str], day: Table, present: int, stopping: Event) -> None:
    """The rows before `present` at once, as the hours just gone, and the rest by the clock."""
    origin = int(time.time()) - present * day.period
    with suppress(BrokenPipeError), pipe:
        print("time", *day.tags, sep=",", file=pipe)
        for row, values in enumerate(day.values.tolist()):
            due = origin + row * day.period
            if stopping.wait(due - time.time()):
                return
            print(datetime.fromtimestamp(due, UTC).isoformat(), *values, sep=",", file=pipe, flush=True)


if __name__ == "__main__":
    main()
