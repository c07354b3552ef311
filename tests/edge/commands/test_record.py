"""`edge-agent record`, and the way from a PLC with no history to an alarm."""

import csv
import gzip
import json
import re
import subprocess
import sys
import time
import tomllib
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from edge.commands.cli import main
from edge.config import Config
from edge.sources import open_live_source
from edge.sources.inbox import Inbox, Sample
from edge.sources.tee import Logger
from export import pack
from firmware_sim.plc import agent_config
from host import train
from host.reading import read_table
from tests.edge.agent.rig import FAULTY, ROOT, Running, edge_agent, environment, faulty, quiet, write_pack
from tests.edge.net.broker import Broker, Subscriber, free_port, needs_mosquitto, wait_until
from tests.edge.sources import playing
from tests.plants import write_csv


@contextmanager
def started(folder, module, *arguments):
    log = folder / f"{module}.log"
    with log.open("w") as err, (folder / f"{module}.out").open("w") as out:
        command = [sys.executable, "-m", module, *map(str, arguments)]
        process = subprocess.Popen(command, cwd=folder, env=environment(folder), stdout=out, stderr=err)
    try:
        yield process, log.read_text
    finally:
        process.kill()
        process.wait()


def test_from_a_bare_plc_to_an_alarm_with_one_config(tmp_path, monkeypatch):
    port, history = free_port(), quiet(1500)
    config = agent_config(history, "127.0.0.1", port, 0.005)
    (tmp_path / "plc.toml").write_text(config.replace("[source]", "[source]\ntimeout = 60"))
    write_csv(history, tmp_path / "normal.csv")
    write_csv(faulty(), tmp_path / "fault.csv")
    monkeypatch.chdir(tmp_path)

    with (
        started(tmp_path, "edge", "record", "--config", "plc.toml") as (recorder, log),
        started(tmp_path, "firmware_sim.plc", "normal.csv", "--port", port) as (plc, _),
    ):
        assert plc.wait(300) == 0
        recorder.terminate()
        assert recorder.wait(60) == 0 and "plantwatch train --data recording" in log() and FAULTY in log()
    assert train.main(["--data", "recording", "--detector", "edge", "--out", "run"]) == 0
    assert pack.main(["run"]) == 0

    with (
        started(tmp_path, "edge", "--config", "plc.toml", "--record", "recording") as (agent, _),
        started(tmp_path, "firmware_sim.plc", "fault.csv", "--port", port) as (plc, _),
    ):
        assert plc.wait(300) == 0
        agent.terminate()
        assert agent.wait(60) == 0
    events = [json.loads(line) for line in (tmp_path / "edge.out").read_text().splitlines()]
    assert FAULTY in [e["tags"][0]["name"] for e in events if (e["event"], e["kind"]) == ("raised", "process")]
    parts = [gzip.decompress(path.read_bytes()).decode().splitlines() for path in sorted(tmp_path.glob("recording/*"))]
    assert {lines[0] for lines in parts} == {",".join(["time", *history.tags])}
    assert sum(not line.endswith(",") for lines in parts for line in lines[1:]) == 1500 + 600
    assert read_table(["recording"]).tags == history.tags


@needs_mosquitto
def test_tags_are_found_on_a_broker_and_printed_as_one_csv(tmp_path):
    case = "batched-timed-devices"
    with (
        Broker(tmp_path) as broker,
        Subscriber(broker) as plant,
        started(tmp_path, "edge", "record", "--source", f"{broker.url}/batch/+", "--out", "-") as (recorder, log),
    ):
        wait_until(lambda: "connected" in log())
        for _, topic, payload in [*playing.messages(case), (0, "batch/x", b"\xff\x00")]:
            plant.publish(topic, payload)
        wait_until(lambda: "batch/x as malformed" in log())
        recorder.terminate()
        assert recorder.wait(60) == 0
    header, *rows = csv.reader((tmp_path / "edge.out").read_text().splitlines())
    _, times, values = playing.expected(case)
    assert header == ["time", "skid.flow", "skid.pressure", "motor.temp", "motor.power"]
    assert [row[0].replace(".000", "") for row in rows] == times
    assert [list(map(float, row[1:])) for row in rows] == values
    assert "recorded 30 samples; left out: 1 malformed" in log() and not (tmp_path / "recording").exists()


def test_a_recording_that_fails_does_not_stop_the_watch(tmp_path):
    write_pack(tmp_path)
    (tmp_path / "file").write_text("")
    config = agent_config(quiet(1), "127.0.0.1", free_port(), 1.0)
    with Running(tmp_path, "--record", "file/recording", config=config) as agent:
        agent.wait_for_health(lambda health: "cannot record in file/recording" in str(health["problems"]))


@pytest.mark.parametrize(
    ("arguments", "wanted"),
    [
        ([], "takes a live source"),
        (["--source", "a.csv"], "takes a live source"),
        (["--source", "modbus://127.0.0.1:1"], "[source.tags]"),
        (["--source", "mqtt://127.0.0.1:1"], "ends in a topic"),
        (["--source", "mqtt://127.0.0.1:1/a", "--period", "-1"], "--period must be between"),
        (["--source", "mqtt://127.0.0.1:1/a", "--out", "file/folder"], "Give --out another folder"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, monkeypatch, capsys, arguments, wanted):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").write_text("")
    assert main(["record", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert wanted in line and [path.name for path in tmp_path.iterdir()] == ["file"]


def test_the_guide_s_examples_are_valid():
    page = (ROOT / "docs" / "guides" / "connect.md").read_text(encoding="utf-8")
    for block in re.findall(r"(?s)```toml\n(.*?)```", page):
        config = Config.parse(tomllib.loads(block))
        config.source.url = config.source.url or ("mqtt://plc/#" if config.source.hold else "modbus://plc")
        assert open_live_source(config, list(config.source.tags), 1.0, Inbox()).tags  # never started
    flow = json.loads(re.findall(r"(?s)```json\n(.*?)```", page)[0])
    assert {wire for node in flow for wires in node.get("wires", []) for wire in wires} < {node["id"] for node in flow}


def test_a_row_s_time_is_in_utc_whatever_the_sender_s_clock_is():
    def ages(*times):
        rows = []
        writer = SimpleNamespace(add=lambda seconds, *_: rows.append(round(time.time() - seconds, -2)))
        logger = Logger(SimpleNamespace(tags=["a"], period=1.0), writer)
        for one in times:
            logger.take(Sample([1.0], one, taken=time.monotonic()))
        return rows

    now = datetime.now(UTC)
    assert ages(now - timedelta(hours=1), None, datetime(1970, 1, 2, tzinfo=UTC)) == [3600, 0, 0]
    assert ages(*(now.replace(tzinfo=None) + timedelta(hours=east) for east in (2, 1, -9.5))) == [0, 0, 0]
    assert ages(datetime(2050, 1, 1, tzinfo=UTC), None) == [0, 0]  # milliseconds from boot that looked like a date


def test_scoring_a_file_needs_nothing_that_windows_lacks(tmp_path):
    write_pack(tmp_path)
    write_csv(quiet(50), tmp_path / "a.csv")
    (tmp_path / "sitecustomize.py").write_text(
        "import sys\nsys.modules.update(dict.fromkeys(['fcntl', 'resource', 'termios', 'pwd', 'grp']))\n"
        "import edge.sources.file, edge.commands.record\n"
    )
    env = {"PYTHONPATH": f"{environment(tmp_path)['PYTHONPATH']}:{tmp_path}"}
    done = edge_agent(tmp_path, "score", "plantwatch.pack", "a.csv", env=env)
    assert (done.stderr, done.stdout.count("\n")) == ("", 51)
