"""Both broad learners fit the device that they are trained for, and the engines agree on them."""

import numpy as np
import pytest

from edge.engines import open_engine
from edge.pack.budget import load_budget
from edge.pack.cost import pack_cost
from export.build import build_pack
from host.config import make_config
from host.training import train
from tests.plants import small_plant, with_step

pytestmark = pytest.mark.parametrize("name", ["is-bls", "cpatch-bls"])


def pack_for(name, tags, target):
    table = with_step(with_step(small_plant(500, tags), 0, 60, 100, 4), 0, 110, 150, 4)
    return build_pack(train(table, make_config({"detector": name, "target": target, "workers": 1})), name).pack


@pytest.mark.parametrize(("tags", "target"), [(1, "cortex-m4-small"), (16, "cortex-m4-small"), (120, "cortex-m4")])
def test_the_pack_fits_its_target(name, tags, target):
    budget = load_budget(target)
    assert pack_cost(pack_for(name, tags, target), budget.kind).load(budget) <= 1


def test_the_engines_agree_on_flat_missing_and_wild_samples(name):
    pack, samples = pack_for(name, 6, "raspberry-pi"), small_plant(700, seed=1).values
    samples[100:200, 0] = samples[100, 0]
    samples[250:330, 1] = np.nan
    samples[400:500, 2] *= 1e4
    samples[550:, 3] = -1e30
    ours, reference = np.empty((2, 700, 13), np.float32)
    open_engine(pack).trace(samples, ours)
    open_engine(pack, "numpy").trace(samples, reference)
    np.testing.assert_allclose(ours, reference, rtol=1e-3, atol=1e-3)
