"""The host's commands, from a CSV to scores, and what they say to bad input."""

import json
import shutil
import struct
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import configs
from edge.commands import cli
from edge.pack import read_pack
from edge.pack.network import Op
from export import pack
from export.build import build_pack
from host import evaluate, score, train
from host.config import RunSettings, load_config
from host.reading import ReadOptions
from host.run import load_run, model_of
from host.threshold.calibration import calibrate
from host.threshold.options import AlarmOptions
from tests.plants import FIXTURES, small_plant, train_one, with_step, write_csv

pytestmark = pytest.mark.xdist_group("commands")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    live = with_step(small_plant(500, seed=1), 2, 300, 400, 4)
    live.values[50:60, 4] = np.nan
    live.times[200:] += np.timedelta64(1, "h")
    write_csv(live, folder / "live.csv")
    history = write_csv(small_plant(), folder / "history.csv")
    assert (
        train.main(
            [
                "--data",
                str(history),
                "--detector",
                "edge",
                "pca",
                "iforest",
                "--out",
                f"{folder}/run",
                "--set",
                "workers=1",
            ]
        )
        == 0
    )
    assert pack.main([f"{folder}/run", "--out", f"{folder}/model.pack"]) == 0
    return folder


@pytest.fixture
def call(made, tmp_path, monkeypatch, capsys):
    """Runs a command in a copy of `made`, and gives its exit code, stdout and stderr."""
    shutil.copytree(made, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def run(command, line):
        capsys.readouterr()
        return command.main(line.split()), *capsys.readouterr()

    return run


def test_the_host_and_the_agent_print_the_same_scores(call):
    code, out, _ = call(score, "model.pack live.csv")
    assert (code, out) == call(cli, "score model.pack live.csv")[:2]
    rows = [line.split(",") for line in out.splitlines()]
    assert rows[0] == ["time", "score", "threshold", "alarm", "tags"]
    assert len(rows) == 501
    assert rows[1][1] == rows[201][1] == ""  # warm-up, at the start and after the gap
    assert rows[351][3:] == ["1", "FIT103"]


@pytest.mark.parametrize("model", ["model.pack", "run", "run --detector iforest"])
def test_cutting_a_file_short_changes_no_earlier_row(call, model):
    whole = call(score, f"{model} live.csv")[1].splitlines()
    for rows in (1, 55, 333):
        Path("cut.csv").write_text("".join(Path("live.csv").read_text().splitlines(True)[: 1 + rows]))
        assert call(score, f"{model} cut.csv")[1].splitlines() == whole[: 1 + rows]


def test_tags_are_matched_by_name(call):
    lines = [line.split(",") for line in Path("live.csv").read_text().splitlines()]
    Path("mixed.csv").write_text("".join(",".join([row[0], "spare", *row[:0:-1]]) + "\n" for row in lines))
    assert call(score, "run mixed.csv")[1] == call(score, "run live.csv")[1]


def test_evaluate_gives_every_figure_with_its_baseline(call):
    figures = json.loads(call(evaluate, "model.pack live.csv --json")[1])
    assert (figures["events_found"], figures["false_alarms"]) == (1, 0)
    assert figures["f1"] > 0.9 > figures["always_alarm_f1"]
    assert "random scores" in call(evaluate, "run live.csv")[1]
    assert Path("run/evaluation.html").is_file()


def test_export_writes_every_form_and_reports_the_cost(call):
    figures = json.loads(call(pack, "run --out all.pack --onnx o --tflite t --c c --target cortex-m4-small --json")[1])
    assert figures["pack_bytes"] == Path("all.pack").stat().st_size
    assert 0 < figures["ram_bytes"] <= 8192
    assert figures["alarm_rows_changed"] <= 0.002
    assert list(Path("o").glob("*.onnx")) and list(Path("t").glob("*.tflite")) and list(Path("c").glob("*.c"))
    alarms = [
        [row.split(",")[3] for row in call(cli, f"score all.pack live.csv --engine {e}")[1].splitlines()]
        for e in ("native", "onnx", "tflite")
    ]
    assert alarms[0] == alarms[1] == alarms[2] and "1" in alarms[0]


def test_each_stage_gets_a_pack_of_its_own_tags(call):
    stages = '--set stages.Intake=["FIT101","FIT102","FIT103"] stages.rest=["*10[3-6]"]'
    assert call(train, f"--data history.csv --detector edge --out staged {stages} workers=1")[0] == 0
    assert call(pack, "staged --stages packs")[0] == 0
    assert read_pack("packs/intake.pack").pipeline.names == ("FIT101", "FIT102", "FIT103")
    assert ",1,FIT103" in call(cli, "score packs/rest.pack live.csv")[1]


def test_a_layer_stays_float_where_int8_would_change_the_alarms():
    def kinds(table):
        return {node.op for node in build_pack(train_one("linear", table)).pack.pipeline.members[0].network}

    tight = small_plant()
    tight.values[:, 5] = tight.values[:, :5] @ (np.array([0.31, 0.77, -0.53, 0.13, 0.9]) / tight.values[:, :5].std(0))
    assert Op.DENSE in kinds(replace(tight, values=tight.values - tight.values.mean(axis=0)))
    assert kinds(small_plant()) & {Op.DENSE, Op.DENSE_INT8} == {Op.DENSE_INT8}


def test_the_packs_threshold_is_calibrated_on_its_own_scores():
    run = train_one("pca", small_plant(), {"per_tag": False}, folds=1)
    built = build_pack(run).pack
    scores = np.where(np.isnan(run.pick().held_out), np.nan, model_of(built).score(run.normal).score)
    wanted = calibrate(scores, AlarmOptions(), run.period, run.pick().memory).spot_state.threshold
    assert built.spot_state.threshold == pytest.approx(wanted, rel=1e-5)
    assert built.spot_state.threshold != pytest.approx(run.pick().model.calibration.spot_state.threshold, rel=1e-5)


def damage_files():
    Path("empty.csv").touch()
    Path("short.csv").write_text("".join(Path("history.csv").read_text().splitlines(True)[:40]))
    Path("renamed.csv").write_text(Path("live.csv").read_text().replace("FIT104", "Flow 4"))
    Path("typo.toml").write_text("[alarm]\nfalse_alarm_per_day = 2\n")
    Path("tiny.toml").write_text("flash_bytes = 9000\nram_bytes = 1000\n")
    content = Path("model.pack").read_bytes()
    Path("cut.pack").write_bytes(content[:-40])
    Path("flipped.pack").write_bytes(content[:200] + bytes([content[200] ^ 1]) + content[201:])
    Path("newer.pack").write_bytes(content[:4] + struct.pack("<I", 99) + content[8:])
    for name in ("torn", "future"):
        shutil.copytree("run", name)
    next(Path("torn").glob("pca.*")).write_bytes(b"half")
    Path("future/run.json").write_text('{"format": 99}')


@pytest.mark.parametrize(
    ("command", "line", "words"),
    [
        (train, "--data nowhere.csv", "nowhere.csv"),
        (train, "--data empty.csv", "empty"),
        (train, "--data short.csv --detector edge", "needs 100 normal rows, and there are 39"),
        (train, "--data history.csv --config typo.toml", "Did you mean 'alarm.false_alarms_per_day'?"),
        (train, "--data history.csv --set sed=1", "Did you mean 'seed'?"),
        (train, "--data history.csv --set ensemble.iforest.tres=5", "Did you mean 'ensemble.iforest.trees'?"),
        (train, "--data history.csv --set linear.lags=0", "linear.lags = 0"),
        (train, "--data history.csv --set alarm.false_alarms_per_day=1e6", "at most"),
        (train, "--data history.csv --detector lnear", "Did you mean 'linear'?"),
        (train, "--data history.csv --detector is-bls", "labelled faults"),
        (train, "--data history.csv --target cortex-m3", "cortex-m4"),
        (train, "--data history.csv --out live.csv", "is a file"),
        (train, "--seed x", "--seed"),
        (pack, "nowhere", "plantwatch train"),
        (pack, "torn", "damaged"),
        (pack, "future", "newer"),
        (pack, "run --detector iforest", "These can be packed: default, pca."),
        (pack, "run --target tiny.toml", "--target cortex-m4-small"),
        (score, "cut.pack live.csv", "truncated"),
        (score, "flipped.pack live.csv", "corrupt"),
        (score, "newer.pack live.csv", "newer"),
        (score, "live.csv live.csv", "not a plantwatch pack"),
        (score, "gone.pack live.csv", "gone.pack"),
        (score, "run renamed.csv", "FIT104"),
    ],
)
def test_bad_input_gets_one_line_and_harms_nothing(call, command, line, words):
    damage_files()
    before = {path: path.read_bytes() for path in (Path("model.pack"), *Path("run").iterdir())}
    out = {train: "--out run", pack: "--out model.pack"}.get(command, "")
    code, printed, complaint = call(command, f"{out} {line}")
    assert (code, printed) == (2, "")
    (error,) = [line for line in complaint.splitlines() if not line.startswith("note: ")]
    assert error.startswith("error: ") and words in error
    assert {path: path.read_bytes() for path in (Path("model.pack"), *Path("run").iterdir())} == before


def test_training_again_replaces_the_run_and_keeps_the_users_files(call):
    Path("run/notes.txt").write_text("mine")
    assert call(train, "--data history.csv --detector linear --out run")[0] == 0
    assert list(load_run("run").trained) == ["linear"]
    assert sorted(path.name.split(".")[0] for path in Path("run").iterdir()) == [
        "linear",
        "normal",
        "notes",
        "report",
        "run",
    ]


def test_flags_override_the_config_file(tmp_path):
    (tmp_path / "mine.toml").write_text('seed = 1\ntarget = "cortex-m4"\n[alarm]\non_delay = 5\noff_delay = 6\n')
    config = load_config(tmp_path / "mine.toml", ["alarm.on_delay=7", "seed=2"], {"seed": 3})
    assert (config.run.seed, config.run.target, config.alarm.on_delay, config.alarm.off_delay) == (3, "cortex-m4", 7, 6)


def test_the_shipped_config_names_every_key_and_changes_no_default():
    path = Path(configs.__file__).parent / "host.toml"
    assert load_config(path).run == RunSettings()
    shown = tomllib.loads("\n".join(line.removeprefix("#:") for line in path.read_text().splitlines()))
    assert set(RunSettings.model_fields) <= set(shown)
    assert (set(shown["data"]), set(shown["alarm"])) == (set(ReadOptions.model_fields), set(AlarmOptions.model_fields))


def test_a_run_of_format_1_opens_whole():
    run, wanted = load_run(FIXTURES / "run-v1"), json.loads((FIXTURES / "run-v1-scores.json").read_text())
    table = replace(run.normal, values=np.array(wanted.pop("samples")), starts=(0,))
    assert set(run.trained) == set(wanted)
    for name, trained in run.trained.items():
        np.testing.assert_allclose(trained.model.score(table).score[-10:], wanted[name], rtol=1e-3, atol=1e-3)
    assert build_pack(run).pack.pipeline.names == run.normal.tags
