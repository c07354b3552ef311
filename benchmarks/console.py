"""The console's speed and memory for a large simulated site, and the picture in the docs.

python -m benchmarks.console [--devices N] [--events N]
python -m benchmarks.console --picture docs/console.png    # after make demo; needs Chromium
"""

import json
import math
import random
import re
import statistics
import subprocess
import sys
import tempfile
import time
from argparse import ArgumentParser
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.request import urlopen

from benchmarks.agent_broker import Broker, Listener, free_port, listening, wait_until
from benchmarks.markdown import markdown_table
from edge.text import Payload, encode
from host.console.site import Site
from host.console.store import Store

_YEAR = 365 * 86_400
_STORY = ("raised", "updated", "acknowledged", "cleared")
_PEER = "import flask, waitress, paho.mqtt.client; print(open('/proc/self/status').read())"


def stamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat()


def event(device: str, seq: int, began: float, tag: str = "FIT401", **changes: Any) -> Payload:
    """An agent's `raised` event, with `changes`."""
    reading = {"name": tag, "value": 1.756, "expected": 1.427, "unit": "m³/h", "share": 0.82}
    return {
        "v": 1,
        "id": f"{device}-{seq}",
        "seq": seq,
        "event": "raised",
        "kind": "process",
        "cause": "process",
        "time": stamp(began),
        "since": stamp(began),
        "severity": "high",
        "score": 9.1,
        "threshold": 4.7,
        "text": f"{tag} is 1.756 m³/h, expected 1.427 m³/h.",
        "model": "d4986b703df4",
        "tags": [reading],
        "acknowledged": False,
        "shelved_until": None,
        "by": None,
        **changes,
    }


def health(**changes: Any) -> Payload:
    """What the console reads of an agent's health."""
    sizes = {"ram": {"current_bytes": 24 << 20}, "flash": {"total_bytes": 3 << 20}}
    doing = {"status": "up", "mode": "watching", "model": "d4986b703df4", "uptime_seconds": 1.0, "problems": []}
    return {"v": 1, "time": stamp(time.time()), "commands": True, **sizes, **doing, **changes}


def trend(alarm: Payload, points: int = 300) -> Payload:
    end = datetime.fromisoformat(alarm["time"]).timestamp()
    expected = [round(1.4 + 0.1 * math.sin(point / 20), 4) for point in range(points)]
    actual = [value + 0.33 * (point > 0.9 * points) for point, value in enumerate(expected)]
    tags = [{"name": tag["name"], "unit": tag["unit"], "actual": actual, "expected": expected} for tag in alarm["tags"]]
    times = [stamp(end - 10 * back) for back in reversed(range(points))]
    return {"v": 1, "id": alarm["id"], "seq": alarm["seq"], "event": alarm["event"], "times": times, "tags": tags}


def past_year(devices: list[str], events: int) -> Iterator[tuple[str, Payload]]:
    rng, count = random.Random(0), events // len(_STORY)
    for number in range(count):
        device, began = rng.choice(devices), time.time() - _YEAR * (1 - number / count) - 3600
        first = event(device, len(_STORY) * number + 1, began, f"FIT{int(rng.paretovariate(1)) + 100}")
        for step, name in enumerate(_STORY):
            yield device, first | {"event": name, "seq": first["seq"] + step, "time": stamp(began + 600 * step)}


def peak_mib(status: str) -> float:
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def fetch(url: str) -> tuple[float, bytes]:
    began = time.perf_counter()
    with urlopen(url) as response:
        content = response.read()
    return 1000 * (time.perf_counter() - began), content


def cpu_ms(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return 10.0 * (int(fields[11]) + int(fields[12]))


def measure(folder: Path, count: int, events: int) -> None:
    devices = [f"pump-{number:03}" for number in range(count)]
    store = Store(folder / "console")
    store.run("PRAGMA synchronous = OFF")
    site = Site(store, 60)
    for device, payload in past_year(devices, events):
        site.take(device, "alarm", encode(payload))
    store.close()

    port = free_port()
    flags = ["--port", str(port), "--state", str(folder / "console"), "--notify", f"json://127.0.0.1:{free_port()}"]
    with Broker(folder) as broker, Listener(broker, "unused") as agents, (folder / "log").open("w") as log:
        command = [sys.executable, "-m", "host.console", "--broker", broker.url, *flags]
        console = subprocess.Popen(command, stderr=log)
        try:
            wait_until(lambda: listening(port) and "connected to" in (folder / "log").read_text())
            for device in devices:  # the worst morning: every device is in alarm, and the webhook is away
                alarm = event(device, events + 1, time.time())
                for leaf, payload in (("health", health()), ("alarm", alarm), ("trend", trend(alarm))):
                    agents.publish(f"plantwatch/{device}/{leaf}", json.dumps(payload))
            root = f"http://127.0.0.1:{port}"
            wait_until(lambda: f"({count}) Now".encode() in fetch(root)[1], 300)
            pages = {"Front page": "/", "An alarm": f"/alarms/{events // len(_STORY) + 1}", "History": "/alarms"}
            pages |= {"History, searched": "/alarms?text=FIT103", "All as CSV": "/alarms.csv"}
            rows = []
            for name, path in (pages | {"A static file, for scale": "/static/console.css"}).items():
                before = cpu_ms(console.pid)
                times, contents = zip(*(fetch(root + path) for _ in range(5 if "csv" in path else 40)), strict=True)
                figures = statistics.median(times), max(times), (cpu_ms(console.pid) - before) / len(times)
                rows.append([name, *(f"{figure:,.0f}" for figure in (*figures, len(contents[0]) / 1000))])
            peak = peak_mib(Path(f"/proc/{console.pid}/status").read_text())
        finally:
            console.terminate()
            console.wait()
    peer = peak_mib(subprocess.run([sys.executable, "-c", _PEER], capture_output=True, text=True, check=True).stdout)
    stored = sum(file.stat().st_size for file in (folder / "console").iterdir()) / 1e6
    print(f"{count} simulated devices, all in alarm, and {events:,} stored events ({stored:.0f} MB)\n")
    print(markdown_table(["Page", "Median, ms", "Slowest, ms", "CPU, ms", "kB"], rows))
    print(
        f"\nPeak RAM with Apprise: {peak:.0f} MiB, {peak / peer:.1f} times that of importing Flask, waitress and paho"
    )


def take_picture(picture: Path) -> None:
    """The front page, beside a past alarm on a narrow screen."""
    from PIL import Image

    from benchmarks.report import photograph
    from scripts.console import live_site
    from scripts.demo import PACK

    port, whole = free_port(), Image.new("RGB", (1470, 666), "white")
    root = f"http://127.0.0.1:{port}"
    with live_site(PACK, port):
        wait_until(lambda: "south-works ·" in fetch(root)[1].decode(), 300)
        past = re.findall(r"/alarms/\d+", fetch(f"{root}/alarms?device=west-works")[1].decode())[-1]
        for path, left, width in (("/", 0, 950), (past, 970, 500)):
            photograph(root + path, picture, f"{width},{whole.height + 200}")
            whole.paste(Image.open(picture), (left, 0))
    whole.quantize(256, Image.Quantize.MAXCOVERAGE).save(picture, optimize=True)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=200)
    parser.add_argument("--events", type=int, default=100_000)
    parser.add_argument("--picture", type=Path, help="photograph the console on the demo plant instead")
    args = parser.parse_args()
    if args.picture:
        take_picture(args.picture)
        return
    with tempfile.TemporaryDirectory() as folder:
        measure(Path(folder), args.devices, args.events)


if __name__ == "__main__":
    main()
