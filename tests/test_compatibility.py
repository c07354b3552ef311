"""Every Python name in docs/compatibility.md, used as a program written against the first release uses it."""

import math
import re
from pathlib import Path

import pytest

from edge.engines import open_engine
from edge.errors import InputError
from edge.pack import encode_pack, read_pack
from export.build import build_pack
from host.config import make_config
from host.reading import read_table
from host.run import load_model, load_run, save_run
from host.training import train
from tests.plants import small_plant, with_step, write_csv


def test_the_page_lists_no_name_that_is_not_used_here():
    page = (Path(__file__).parent.parent / "docs" / "compatibility.md").read_text(encoding="utf-8")
    listed = re.findall(r"`((?:edge|host|export)\.\w+)\.(\w+)", page)
    assert len(listed) >= 9
    assert all(globals()[name].__module__.startswith(module) for module, name in listed)


def test_a_program_of_the_first_release_still_runs(tmp_path):
    write_csv(small_plant(600), tmp_path / "history.csv")
    write_csv(with_step(small_plant(200, seed=1), 2, 100, 200, 8), tmp_path / "live.csv")
    config = make_config({"detector": "edge", "default": {"lags": 1, "guests": False}, "alarm": {"on_delay": 2}})
    table = read_table([tmp_path / "history.csv"], config.data)
    assert (len(table.tags), table.values.shape, len(table.times), table.period) == (6, (600, 6), 600, 1.0)
    assert table.labels is None and isinstance(table.notes, tuple)

    save_run(train(table, config), tmp_path / "run")
    pack = build_pack(load_run(tmp_path / "run"), detector=None, precision="int8").pack
    (tmp_path / "a.pack").write_bytes(encode_pack(pack))
    assert read_pack(tmp_path / "a.pack").pipeline.names == table.tags

    model = load_model(tmp_path / "a.pack")
    live = read_table([tmp_path / "live.csv"], tags=model.names, period=model.period)
    scored = model.score(live)
    assert load_model(tmp_path / "run", detector="default").score(live).alarm[110:].all()

    engine = open_engine(pack, name=None)
    verdicts = [engine.step(sample) for sample in live.select(pack.pipeline.names).values.tolist()]
    score, threshold, alarm, drift = verdicts[-1]
    assert (score, threshold, alarm) == (scored.score[-1], scored.threshold[-1], True)
    assert score > threshold and not drift
    assert [verdict.alarm for verdict in verdicts] == scored.alarm.tolist()
    blame, expected = engine.explain()
    assert blame.index(max(blame)) == 2 and expected[2] < live.values[-1, 2]
    engine.restart()
    assert math.isnan(engine.step(live.values[0].tolist()).score)

    with pytest.raises(InputError) as refusal:
        read_pack(tmp_path / "live.csv")
    assert isinstance(refusal.value, ValueError)
