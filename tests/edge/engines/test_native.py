"""The native engine against the NumPy reference."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from edge.engines import open_engine
from edge.engines.operations import compile_network
from edge.engines.selftest import run_self_test
from edge.errors import InputError
from edge.pack import encode_for_core, encode_pack
from edge.pack.network import BINARY_OPS, UNARY_OPS, Op
from edge.threshold.alarm import AlarmState
from host.detectors.parts.graph import Graph
from tests.edge.core.tools import needs_core
from tests.edge.pack.random_packs import WIDTHS, binary, dense, disagreement, pack_around, random_pack, random_stream

pytestmark = needs_core
LIVELY = 5  # a seed whose alarm comes and goes
SPECIAL = [0.0, -0.0, 1.0, -1.0, 1e-40, 1e-30, 3e38, -3e38, 88.8, -104.0, np.inf, -np.inf, np.nan]


def run_both(value, inputs, int8=False):
    """The outputs of the core and of NumPy for a network that ends in `value`."""
    from edge.engines._core import Core

    pack = pack_around(value.graph.finish(value), int8)
    network = pack.pipeline.members[0].network
    inputs = np.ascontiguousarray(inputs, np.float32).reshape(-1, *network[0].shape)
    out = np.empty((len(inputs), network[-1].cols), np.float32)
    Core(encode_for_core(pack)).run_network(0, inputs, out)
    return out, compile_network(network)(inputs)


def play(engine, samples):
    return np.array([[*engine.step(sample), *np.concatenate(engine.explain())] for sample in samples.tolist()])


@pytest.mark.parametrize("op", sorted(UNARY_OPS), ids=lambda op: op.name)
def test_functions_are_accurate_over_the_whole_range(op):
    rng = np.random.default_rng(0)
    spread = rng.choice([-1, 1], 13 * 999) * 10 ** rng.uniform(-37, 9 if op is Op.COS else 38, 13 * 999)
    special = [x for x in SPECIAL if op is not Op.COS or abs(x) != 3e38]
    inputs = np.resize(np.concatenate([special, spread, rng.uniform(-90, 90, 13 * 999)]), (2000, 13))
    got, wanted = run_both(Graph(1, 13).input.apply(op), inputs)
    np.testing.assert_allclose(got, wanted, rtol=1e-6, atol=1e-6 if op is Op.COS else 1e-37)


@pytest.mark.parametrize("op", sorted(BINARY_OPS), ids=lambda op: op.name)
def test_arithmetic_treats_nan_and_infinity_as_numpy_does(op):
    row = Graph(1, len(SPECIAL)).input
    np.testing.assert_array_equal(*run_both(binary(op, row, row.transpose()), SPECIAL))


@pytest.mark.parametrize("shape", [(2, 1), (5, 3), (40, 1), (19, 21), (120, 2)])
def test_sorting_and_extremes_treat_nan_as_numpy_does(shape):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(30, *shape))
    inputs[rng.random(inputs.shape) < 0.02] = np.nan
    x = Graph(*shape).input
    for value in (x.apply(Op.SORT), x.min(0) + x.max(1), x.min(1) + x.max(0)):
        np.testing.assert_array_equal(*run_both(value, inputs))


@pytest.mark.parametrize("kind", ["float32", "int8", "seeded"])
@pytest.mark.parametrize("rows", [1, 4, 7])
def test_dense_layers_of_every_width(kind, rows):
    rng = np.random.default_rng(rows)
    for inputs, cols in zip(rng.permutation(WIDTHS), WIDTHS, strict=True):
        x = Graph(rows, 1).input * rng.normal(size=inputs)
        for value in (x, x.relu()):
            layer = value.seeded_dense(cols * 35_000_001, cols, 0.002) if kind == "seeded" else dense(value, cols, rng)
            assert disagreement(*run_both(layer, rng.normal(size=(3, rows)), kind == "int8")) < 1e-5


@pytest.mark.parametrize("seed", range(10))
def test_random_packs_give_the_reference_verdicts(seed):
    pack = random_pack(seed)
    samples = random_stream(pack, seed=seed)
    results = []
    for name in ("native", "numpy"):
        engine = open_engine(pack, name)
        run_self_test(pack, engine)
        before = play(engine, samples[:140])
        engine.restart()
        results.append(np.concatenate([before, play(engine, samples[140:])]))
    assert disagreement(*results) < 1e-4


def test_a_long_stream_is_judged_as_the_reference_judges_it():
    pack = random_pack(LIVELY, ops=[Op.DENSE])
    native, reference = open_engine(pack, "native"), open_engine(pack, "numpy")
    samples = random_stream(pack, 2000)
    got, wanted = play(native, samples), play(reference, samples)
    assert np.abs(np.diff(wanted[:, 2])).sum() > 20
    assert len(set(wanted[:, 1])) > 20
    assert disagreement(got, wanted) < 1e-4
    assert disagreement(native.save().baselines, reference.save().baselines) < 1e-5


def test_trace_gives_the_scores_of_step():
    pack = random_pack(1)
    samples = random_stream(pack, 600)
    out = np.empty((600, 1 + 2 * samples.shape[1]), np.float32)
    open_engine(pack, "native").trace(samples, out)
    np.testing.assert_array_equal(out[:, 0], play(open_engine(pack, "native"), samples)[:, 0])


def test_state_moves_between_engines():
    pack = random_pack(2)
    samples = random_stream(pack)
    native, reference = open_engine(pack, "native"), open_engine(pack, "numpy")
    play(native, samples)
    state = replace(native.save(), standing=True, shift=0.25)
    assert any(state.baselines)
    for engine in (native, reference):
        engine.load(state)
        engine.restart()
        assert engine.save() == state
    assert disagreement(play(native, samples), play(reference, samples)) < 1e-4


def test_a_state_that_does_not_suit_changes_nothing():
    pack = random_pack(2)
    engine = open_engine(pack, "native")
    good = engine.save()
    for bad in (
        replace(good, shift=np.nan),
        replace(good, baselines=(0.0, *good.baselines)),
        replace(good, baselines=(9.0,) * len(good.baselines)),
        AlarmState(replace(good.spot, threshold=1e9)),
        AlarmState(replace(good.spot, peaks=(1e300, 1.0))),
    ):
        with pytest.raises(ValueError, match=r"suit|unusable"):
            engine.load(bad)
        assert engine.save() == good


def test_wrong_arguments_are_errors():
    pack = random_pack(0, tags=3)
    engine = open_engine(pack, "native")
    with pytest.raises(ValueError, match="one value for each tag"):
        engine.step([1.0, 2.0])
    with pytest.raises(TypeError):
        engine.step([1.0, 2.0, "3"])
    samples, out = np.zeros((6, 3)), np.zeros((6, 7), np.float32)
    for wrong in ((samples, out[:5]), (samples.astype("f4"), out), (samples.T.copy(), out), (samples[::2], out[:3])):
        with pytest.raises(ValueError, match=r"array"):
            engine.trace(*wrong)
    with pytest.raises(ValueError, match="alarm's settings"):
        open_engine(replace(pack, alarm=replace(pack.alarm, on_delay=0)), "native")


def test_the_native_engine_never_imports_numpy(tmp_path):
    (tmp_path / "p").write_bytes(encode_pack(random_pack(0)))
    program = (
        "import sys; from edge.engines import open_engine; from edge.pack import read_pack;"
        "from edge.engines.selftest import run_self_test; pack = read_pack(sys.argv[1]); engine = open_engine(pack);"
        "run_self_test(pack, engine); print(engine.name, 'numpy' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program, tmp_path / "p"], text=True)
    assert printed.split() == ["native", "False"]


def test_the_build_succeeds_without_a_compiler(tmp_path):
    command = [sys.executable, "setup.py", "-q", "build_ext", "--build-lib", tmp_path, "--build-temp", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[3], env=os.environ | {"CC": "no-such-compiler"}, check=True)
    assert not list(tmp_path.rglob("*.so"))


def test_without_the_core_numpy_stands_in(monkeypatch):
    pack = random_pack(0)
    monkeypatch.setitem(sys.modules, "edge.engines.native", None)
    assert open_engine(pack).name == "numpy"
    with pytest.raises(InputError, match=r"not built.*compiler.*--engine numpy"):
        open_engine(pack, "native")
    monkeypatch.setitem(sys.modules, "edge.engines.reference", None)
    with pytest.raises(InputError, match="not built, and NumPy is missing"):
        open_engine(pack)
    with pytest.raises(InputError, match="pip install numpy"):
        open_engine(pack, "numpy")
