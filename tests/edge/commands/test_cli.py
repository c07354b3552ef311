"""The commands, as a user runs them."""

import json
import re
import subprocess
import sys
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from edge.commands.cli import main
from edge.commands.watch import Viewer
from edge.config import Config, load_config
from edge.config.section import Section
from edge.pack import encode_pack
from host import score as host_score
from tests.edge.agent.rig import FAULTY, ROOT, Running, documented, edge_agent, environment, faulty, story, write_pack
from tests.edge.net.broker import checked
from tests.plants import small_pack, write_csv


@pytest.fixture
def folder(tmp_path, monkeypatch):
    write_pack(tmp_path)
    write_csv(faulty(), tmp_path / "plant.csv")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "home"))
    return tmp_path


def events_of(result):
    assert result.returncode == 0, result.stderr
    return [checked("alarm", line) for line in result.stdout.splitlines()]


def test_a_replay_with_no_state_leaves_nothing_behind_and_repeats_itself(folder):
    first = edge_agent(folder, "--source", "plant.csv")
    second = edge_agent(folder, "--source", "-", input=(folder / "plant.csv").read_text())
    assert story(events_of(first)) == [("raised", "process"), ("cleared", "process")]
    assert first.stdout == second.stdout
    assert sorted(path.name for path in folder.iterdir()) == ["plant.csv", "plantwatch.pack"]


def test_with_state_a_replay_that_follows_on_carries_on_and_one_that_goes_back_starts_afresh(folder):
    write_csv(faulty(rows=250), folder / "a.csv")
    write_csv(faulty().rows(250, 280), folder / "b.csv")
    runs = [events_of(edge_agent(folder, "--source", name, "--state", "s")) for name in ("a.csv", "b.csv", "a.csv")]
    assert [[(event["seq"], event["event"]) for event in run] for run in runs] == [
        [(1, "raised")],
        [],
        [(2, "cleared"), (3, "raised")],
    ]


def test_score_equals_the_host_s_byte_for_byte_and_agrees_with_the_events(folder, capsys):
    table = faulty()
    values, times = table.values.copy(), table.times.copy()
    values[50:80, 1] = np.nan
    times[400:] += np.timedelta64(1, "h")
    write_csv(replace(table, tags=table.tags[::-1], values=values[:, ::-1], times=times), folder / "plant.csv")
    assert host_score.main(["plantwatch.pack", "plant.csv"]) == 0
    wanted = capsys.readouterr().out
    assert main(["score", "plantwatch.pack", "plant.csv"]) == 0
    assert capsys.readouterr().out == wanted
    rows = [line.split(",") for line in wanted.splitlines()[1:]]
    assert rows[400][1] == ""
    time, _, _, _, tags = next(row for row in rows if row[3] == "1")
    raised = next(event for event in events_of(edge_agent(folder, "--source", "plant.csv")) if event["score"])
    assert (raised["time"], "|".join(tag["name"] for tag in raised["tags"])) == (time, tags)


def test_info_reports_the_pack_against_its_own_budget(folder, capsys):
    budget = {"name": "mine", "kind": "firmware", "flash_bytes": 100, "ram_bytes": 100, "operations": 10**6}
    write_pack(folder, replace(small_pack(), about={"target": "mine.toml", "budget": budget}))
    assert main(["info", "plantwatch.pack", "--json"]) == 0
    info = json.loads(capsys.readouterr().out)
    assert (info["model"], info["tags"][2]) == (small_pack().model_id, FAULTY)
    assert (info["budget"]["target"], info["budget"]["within"]) == ("mine", False)
    assert main(["info", "plantwatch.pack"]) == 0
    assert "OVER mine" in capsys.readouterr().out


def run_without(module, folder, *arguments):
    code = f"import sys; sys.modules[{module!r}] = None; from edge.commands.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, cwd=folder, env=environment(folder), capture_output=True, text=True, timeout=120)


def test_the_agent_runs_with_no_numpy(folder):
    pytest.importorskip("edge.engines._core", reason="needs a C compiler: sudo apt install gcc, then reinstall")
    assert len(events_of(run_without("numpy", folder, "--source", "plant.csv"))) == 2


def test_with_no_core_the_agent_says_that_it_uses_numpy(folder):
    result = run_without("edge.engines._core", folder, "--source", "plant.csv")
    assert len(events_of(result)) == 2 and "uses the NumPy engine" in result.stderr


def test_a_missing_extra_gets_its_install_line(folder):
    result = run_without("pymodbus", folder, "--source", "modbus://127.0.0.1:1")
    assert result.returncode == 2 and 'pip install ".[modbus]"' in result.stderr


def test_a_pipe_is_scored_as_it_comes_and_sigterm_ends_the_wait(folder):
    with Running(folder, "--source", "-", stdin=subprocess.PIPE) as agent:
        agent.process.stdin.write(write_csv(faulty(rows=250), folder / "a.csv").read_bytes())
        agent.process.stdin.flush()
        agent.wait_for_health(lambda health: health["alarms"]["process"])
        agent.process.terminate()
        assert agent.process.wait(60) == 0
    assert (folder / "state" / "learned").exists()


SOURCE = ["--source", "plant.csv"]


@pytest.mark.parametrize(
    ("arguments", "config", "wanted"),
    [
        ([], "", "Give --source"),
        (["--pack", "none.pack", *SOURCE], "", "none.pack"),
        (["--pack", "cut.pack", *SOURCE], "", "truncated"),
        (["--pack", "wrong.pack", *SOURCE], "", "self-test"),
        (["--source", "none.csv"], "", "none.csv"),
        (["--source", "short.csv"], "", "FIT106"),
        (["score", "plantwatch.pack", "short.csv"], "", "FIT106"),
        (["--sorce", "x"], "", "--help"),
        ([*SOURCE, "--rate", "nan"], "", "--rate must be"),
        ([*SOURCE, "--device", "a/+"], "", "cannot be part of a topic"),
        ([*SOURCE, "--device", ".."], "", "cannot be part of a topic"),
        ([*SOURCE, "--state", "plant.csv"], "", "it is a file"),
        ([*SOURCE, "--broker", "127.0.0.1"], "", "mqtt://HOST"),
        ([*SOURCE, "--broker", "mqtt://me:hunter2@127.0.0.1:1"], "", "password_file"),
        (["--source", "mqtt://me:hunter2/x@127.0.0.1:1/t"], "", "password_file"),
        (["--source", "mqtt://127.0.0.1:1"], "", "ends in a topic"),
        (["--source", "mqtt://127.0.0.1:1/a/#/b"], "", "ends in a topic"),
        (["--source", "http://127.0.0.1:1"], "", "modbus://"),
        (["--source", "modbus://127.0.0.1:1"], "", "lacks FIT101"),
        (SOURCE, '[broker]\npassword = "hunter2"', "password_file"),
        (SOURCE, 'devise = "x"', "Did you mean 'device'"),
        (SOURCE, '[broker]\ncommands = "no"', "broker.commands must be true or false"),
        (SOURCE, '[broker]\nprefix = "a/#"', "broker.prefix"),
        (SOURCE, '[broker]\nurl = "mqtt://127.0.0.1:1"\nca_file = "ca.pem"', "Use mqtts://"),
        (SOURCE, '[broker]\nurl = "mqtts://127.0.0.1:1"\nca_file = "plant.csv"', "no PEM certificate"),
        (SOURCE, '[stopped]\ntag = "P1"', "exactly one of"),
        (SOURCE, '[stopped]\ntag = "P1"\nbelow = 1', "P1"),
        (["watch"], "", "Give --broker"),
        (["acknowledge"], "", "no agent answers"),
    ],
)
def test_a_mistake_gets_one_line_and_exit_2(folder, capsys, arguments, config, wanted):
    (folder / "cut.pack").write_bytes(encode_pack(small_pack())[:-9])
    (folder / "wrong.pack").write_bytes(encode_pack(replace(small_pack(), self_test=(99.0,) * 4)))
    write_csv(faulty().select(faulty().tags[:5]), folder / "short.csv")
    (folder / "agent.toml").write_text(config)
    assert main(["--config", "agent.toml", *arguments]) == 2
    out, err = capsys.readouterr()
    assert out == "" and "hunter2" not in err
    assert err.startswith("error: ") and err.count("\n") == 1 and wanted in err
    assert not (folder / "home").exists()


def test_flags_override_the_file_whose_paths_start_from_its_folder(tmp_path):
    (tmp_path / "a.toml").write_text('pack = "m.pack"\nsource = "h.csv"\ndevice = "a"\n[broker]\nprefix = "site/pw"')
    config = load_config(tmp_path / "a.toml", device="b", pack=None)
    assert (config.pack, config.source.url) == (tmp_path / "m.pack", str(tmp_path / "h.csv"))
    assert config.topic("alarm") == "site/pw/b/alarm"
    assert load_config(device="Su\u0308d").device == "Süd"


def test_the_example_config_is_valid_and_shows_every_key():
    def keys(section):
        return {key for base in section.__mro__[:-2] for key in base.__annotations__}

    load_config(ROOT / "configs" / "agent.toml")
    text = (ROOT / "configs" / "agent.toml").read_text()
    table = tomllib.loads(re.sub(r'(?m)^# ([\w"*]+ = )', r"\1", text))
    config = Config.parse(table)
    assert set(table) == keys(Config)
    for name, values in table.items():
        if isinstance(section := getattr(config, name), Section):
            assert set(values) | ({"above", "equals"} if name == "stopped" else set()) == keys(type(section))


def test_the_examples_in_the_docs_are_valid():
    checked("alarm", documented("reference/mqtt.md", "{\n"))
    checked("cmd", documented("reference/mqtt.md", '{"v": 1, "command"'))
    Config.parse(tomllib.loads(documented("guides/start.md", "pack =")))


def test_watch_keeps_other_people_s_text_from_steering_the_terminal(capsys):
    event = {"time": "t", "id": "a-1", "event": "raised", "kind": "data", "text": "m³\x1b[2J\r\nforged\u202e"}
    viewer, content = Viewer(), json.dumps(event).encode()
    (line,) = viewer.lines("plantwatch/a/alarm", content, False)
    assert line.isprintable() and line.endswith(r"m³\x1b[2J\r\nforged\u202e")
    assert viewer.lines("plantwatch/a/alarm", content, False) == []
    for junk in (b"\xff", b"[]", b"{}", b'{"alarms": [1]}', b'{"alarms": 1}'):
        assert viewer.lines("plantwatch/\x1b/state", junk, True) == []
    assert "\x1b" not in capsys.readouterr().err
