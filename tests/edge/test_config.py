"""Settings whose values need more than a type and a range."""

from math import inf

import pytest

from edge.config import Config
from edge.errors import InputError


@pytest.mark.parametrize(("given", "hours"), [(0.5, 0.5), (24, 24), ("never", inf), (inf, inf)])
def test_settle_hours(given, hours):
    assert Config.parse({"alarm": {"settle_hours": given}}).alarm.settle_hours == hours
    assert Config.parse({}).alarm.settle_hours is None


@pytest.mark.parametrize("given", [0, -1, "soon", True, float("nan")])
def test_settle_hours_must_be_above_0(given):
    with pytest.raises(InputError, match=r"alarm\.settle_hours .* above 0"):
        Config.parse({"alarm": {"settle_hours": given}})
