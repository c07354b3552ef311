"""python -m benchmarks.agent_faults: kill -9 the agent and restart Mosquitto at seeded moments, and count what is lost.

The agent logs an event once it is on disk. Every such event must reach the subscriber, in order, with no gap in seq.
"""

import json
import random
import re
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from benchmarks.agent_broker import Broker, Listener, wait_until
from edge.errors import run_command
from edge.pack import encode_pack
from edge.usage import Parser
from export.build import build_pack
from host.config import make_config
from host.demo_plant import normal_period
from host.training import train

_ACCEPTED = re.compile(r"^event (\d+): (\S+) (\w+)\.", re.MULTILINE)


class Outcome(NamedTuple):
    accepted: int  # events that the agent logged
    delivered: int  # different events that the subscriber got
    repeats: int
    lost: int  # accepted, and never delivered
    gaps: int  # seq numbers that never came
    out_of_order: int
    altered: int  # repeats that differ from the first copy
    broken_stories: int  # alarms that were not raised once and then cleared once


def prepare(folder: Path) -> None:
    """A pack, a file with a fault in every 60 rows, and a quiet one, all from the simulated demo plant."""
    plant = normal_period(rows=4000)
    run = train(plant, make_config({"detector": "linear", "workers": 1}))
    (folder / "plantwatch.pack").write_bytes(encode_pack(build_pack(run).pack))
    faulty = np.tile(plant.values, (3, 1))
    faulty[np.arange(len(faulty)) % 60 // 10 == 1, plant.tags.index("PIT401")] += 80
    for name, values in (("faulty.csv", faulty), ("quiet.csv", plant.values[:300])):
        np.savetxt(folder / name, values, "%.4f", ",", header=",".join(plant.tags), comments="")


def torment(folder: Path, kills: int, restarts: int, seed: int) -> tuple[Outcome, list[bytes]]:
    """The outcome, and the payloads that the subscriber got."""
    prepare(folder)
    rng, log = random.Random(seed), folder / "agent.log"
    outages = {turn: rng.random() < 0.5 for turn in rng.sample(range(kills), restarts)}  # whether it outlasts the kill
    with Broker(folder) as broker, Listener(broker, "plantwatch/+/alarm") as listener, log.open("ab") as errors:

        def start(*flags: str) -> "subprocess.Popen[bytes]":
            common = ["--broker", broker.url, "--state", "state", "--device", "line1"]
            return subprocess.Popen([sys.executable, "-m", "edge", *common, *flags], cwd=folder, stderr=errors)

        down = False
        for turn in range(kills):
            before = log.stat().st_size
            agent = start("--source", "faulty.csv", "--rate", "3000")
            try:
                if rng.random() < 0.85:  # the other kills fall in the start-up, while the journal is rewritten
                    wait_until(lambda: b"\nevent " in log.read_bytes()[before:])  # noqa: B023
                time.sleep(rng.uniform(0, 0.25))
                if down:
                    broker.start()
                if down := turn in outages:
                    broker.stop()
                    if not (down := outages[turn]):
                        broker.start()
                time.sleep(rng.uniform(0, 0.15))
            finally:
                agent.kill()
                agent.wait()
        if down:
            broker.start()
        agent = start("--source", "quiet.csv")
        try:
            agent.wait(120)
        finally:
            agent.kill()
        # The broker keeps order, so once this has come back, so has everything before it.
        listener.publish("plantwatch/end/alarm", b"")
        wait_until(lambda: any(not message.payload for message in listener.received))
    payloads = [bytes(message.payload) for message in listener.received if message.payload]
    return judge(log.read_text(), payloads), payloads


def judge(log: str, payloads: list[bytes]) -> Outcome:
    accepted = {(int(seq), key, event) for seq, key, event in _ACCEPTED.findall(log)}
    first: dict[int, bytes] = {}
    altered = sum(first.setdefault(json.loads(payload)["seq"], payload) != payload for payload in payloads)
    events = [json.loads(payload) for payload in first.values()]
    stories: dict[str, list[str]] = {}
    for event in events:
        stories.setdefault(event["id"], []).append(event["event"])
    return Outcome(
        accepted=len(accepted),
        delivered=len(first),
        repeats=len(payloads) - len(first),
        lost=len(accepted - {(event["seq"], event["id"], event["event"]) for event in events}),
        gaps=max(first, default=0) - len(first),
        out_of_order=sum(seq != place for seq, place in zip(first, sorted(first), strict=True)),
        altered=altered,
        broken_stories=sum([s for s in story if s != "updated"] != ["raised", "cleared"] for story in stories.values()),
    )


def main(argv: list[str] | None = None) -> int:
    parser = Parser("python -m benchmarks.agent_faults", "Kill the agent and restart the broker; count lost events.")
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--restarts", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)

    def body() -> int:
        args = parser.parse_args(argv)
        with TemporaryDirectory() as folder:
            outcome, _ = torment(Path(folder), args.kills, min(args.restarts, args.kills), args.seed)
        print(f"{args.kills} kills and {min(args.restarts, args.kills)} restarts of the broker, seed {args.seed}")
        for name, count in outcome._asdict().items():
            print(f"{name.replace('_', ' '):<15}{count:>6}")
        return int(any(outcome[3:]) or not outcome.accepted)

    return run_command(body)


if __name__ == "__main__":
    sys.exit(main())
