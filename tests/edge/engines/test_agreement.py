"""Every light detector, on every engine."""

import pytest

from benchmarks.agreement import ENGINES, LEAST_SAME_ALARMS, MOST_DIFFERENCE, compare, excerpt, on_every_engine
from benchmarks.real_packs import light_detectors
from edge.pack.cost import pack_cost
from export.build import build_pack
from tests.edge.core.tools import needs_core, needs_emulator
from tests.host.detectors.test_detectors import live, run_of
from tests.plants import with_step


@needs_core
@needs_emulator
@pytest.mark.parametrize("name", [pytest.param(n, marks=pytest.mark.xdist_group(n)) for n in light_detectors()])
def test_the_engines_agree_and_the_firmware_costs_what_was_said(name):
    pack = build_pack(run_of(name), name).pack
    table = excerpt(with_step(live(), 3, 200, 230, -100), pack.pipeline.tags, 250)
    verdicts, used = on_every_engine(pack, table)
    assert 0 < verdicts["numpy"][:, 2].mean() < 1
    for engine in ENGINES:
        difference, same_alarms = compare(verdicts[engine], verdicts["numpy"])
        assert difference <= MOST_DIFFERENCE, engine
        assert same_alarms >= LEAST_SAME_ALARMS, engine
    cost = pack_cost(pack, "firmware")
    assert (cost.flash_bytes, cost.ram_bytes) == pytest.approx((used.flash_bytes, used.ram_bytes), rel=0.1)
