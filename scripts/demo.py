"""make demo: train on the simulated plant, pack, and show the alarms that a subscriber gets from a real broker."""

import getpass
import os
import shlex
import shutil
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from host import demo_plant

RUN, PACK = Path("out/demo/run"), Path("out/demo/plantwatch.pack")
SAMPLES_PER_SECOND = "1000"
_WAIT_SECONDS = 60
_PYTHON = (sys.executable, "-m")
_AGENT = (*_PYTHON, "edge")
_NAMES = {"host.train": "plantwatch train", "export.pack": "plantwatch pack", "edge": "edge-agent"}


def train_and_pack() -> None:
    _run(*_PYTHON, "host.train", "--detector", "edge", "--out", str(RUN))
    _run(*_PYTHON, "export.pack", str(RUN), "--out", str(PACK))


def main() -> None:
    train_and_pack()

    print("\nThe simulated day that follows holds these attacks:")
    times = demo_plant.labelled_period().datetimes()
    for attack in demo_plant.ATTACKS:
        print(f"  {times[attack.start]:%H:%M} to {times[attack.stop]:%H:%M}  {attack.tag} is {attack.kind}")

    with TemporaryDirectory() as folder, broker(Path(folder)) as url, _subscriber(url):
        source = f"{RUN}/{demo_plant.LABELLED_FILE}"
        options = "--broker", url, "--device", "demo", "--state", f"{folder}/state", "--rate", SAMPLES_PER_SECOND
        _run(*_AGENT, "--pack", str(PACK), "--source", source, *options, quiet=True)
    print(f"\nThe report is in {RUN}/report.html. The README shows the same steps for your own plant.")
    print("To see this plant live in a browser: make console")


def _show(command: tuple[str, ...]) -> None:
    print(f"\n$ {_NAMES[command[2]]} {shlex.join(command[3:])}", flush=True)


def _run(*command: str, quiet: bool = False) -> None:
    """A `quiet` command's log is shown only if it fails."""
    _show(command)
    done = subprocess.run(command, stderr=subprocess.PIPE if quiet else None, text=True, check=False)
    if done.returncode:
        sys.exit(done.stderr or done.returncode)


@contextmanager
def background(*command: str, **options: Any) -> Iterator["subprocess.Popen[str]"]:
    process = subprocess.Popen(command, text=True, **options)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


@contextmanager
def broker(folder: Path) -> Iterator[str]:
    """Mosquitto if it is installed, else amqtt, on a free loopback port."""
    port = free_port()
    config, log = folder / "broker.conf", folder / "broker.log"
    if program := shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin"):
        config.write_text(f"user {getpass.getuser()}\nlistener {port} 127.0.0.1\nallow_anonymous true\n")
    else:
        program = str(Path(sys.executable).with_name("amqtt"))
        config.write_text(
            f"listeners: {{default: {{type: tcp, bind: '127.0.0.1:{port}'}}}}\n"
            "plugins: {amqtt.plugins.authentication.AnonymousAuthPlugin: {allow_anonymous: true}}\n"
        )
    with log.open("w") as output, background(program, "-c", str(config), stdout=output, stderr=output) as process:
        deadline = time.monotonic() + _WAIT_SECONDS
        while not listening(port):
            if process.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"the broker did not start:\n{log.read_text()}")
            time.sleep(0.1)
        print(f"\nStarted {Path(program).name} on 127.0.0.1:{port}.")
        yield f"mqtt://127.0.0.1:{port}"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def _subscriber(url: str) -> Iterator[None]:
    """Prints what `edge-agent watch` receives, until it has heard the agent sign off."""
    connected, signed_off = threading.Event(), threading.Event()
    command = (*_AGENT, "watch", "--broker", url)
    _show(command)
    with background(*command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:

        def relay() -> None:
            for line in process.stdout or ():
                print(f"  subscriber: {line}", end="", flush=True)
                connected.set()
                if line.strip() == "demo is down":
                    signed_off.set()

        threading.Thread(target=relay, daemon=True).start()
        connected.wait(_WAIT_SECONDS)
        yield
        signed_off.wait(5)


if __name__ == "__main__":
    main()
