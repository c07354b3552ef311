import numpy as np
import pytest

from edge.errors import InputError
from host.data.history import make_history
from host.data.stages import stage_groups
from host.data.table import Table


def groups_of(names, given=None, values=None):
    values = np.random.default_rng(0).normal(size=(300, len(names))) if values is None else values
    groups = stage_groups(make_history(Table(tuple(names), values)), given)
    return {group: [names[i] for i in tags] for group, tags in groups.items()}


@pytest.mark.parametrize(
    "names",
    [
        ["LIT101", "P101", "AIT201", "P205", "FIT1001", "MV1002"],
        ["Site/LIT-101.PV", "Site/P-101.CV", "Site/AIT-201.PV", "Site/P-205.CV", "Site/FIT-1001.PV", "Site/MV-1002"],
        ["1_AIT_001_PV", "1_MV_301_STATUS", "2_FIC_101_CO", "2_LT_001_PV", "10_AIT_001_PV", "10_P_002"],
    ],
)
def test_names_give_each_stage_with_the_next(names):
    assert groups_of(names) == {"stages-1-2": names[:4], "stages-2-10": names[2:]}


def test_a_tag_without_a_stage_joins_the_one_it_follows():
    names = ["LIT101", "P101", "AIT201", "P205", "FIT301", "MV302", "Outflow"]
    values = np.random.default_rng(0).normal(size=(300, 7))
    values[:, 6] -= 3 * values[:, 4]
    assert groups_of(names, values=values) == {"stages-1-2": names[:4], "stages-2-3": names[2:]}


def test_correlation_keeps_related_tags_together():
    rng = np.random.default_rng(0)
    source = rng.permutation(np.arange(40) % 5)
    values = rng.normal(size=(500, 5))[:, source] * rng.choice([-1, 1], 40) + 0.3 * rng.normal(size=(500, 40))
    groups = groups_of([f"XMEAS_{i}" for i in range(40)], values=values)
    sources = [{source[int(name[6:])] for name in group} for group in groups.values()]
    assert [len(group) for group in groups.values()] == [16] * 4
    assert all(len(found) == 2 for found in sources)


@pytest.mark.parametrize("count", [1, 2, 16, 17, 130])
def test_every_tag_is_covered_even_if_constant(count):
    names = [f"tag {i}x" for i in range(count)]
    groups = groups_of(names, values=np.ones((50, count)))
    assert set().union(*groups.values()) == set(names)
    assert (list(groups) == ["all"]) == (count <= 16)


def test_given_groups_take_names_and_patterns():
    names = ["LIT101", "P101", "Flow[1]", "Flow1", "P201"]
    groups = groups_of(names, {"intake": ["*1??"], "pumps": ["P*", "Flow[1]"]})
    assert groups == {"intake": ["LIT101", "P101"], "pumps": ["P101", "Flow[1]", "P201"], "other": ["Flow1"]}


@pytest.mark.parametrize(("tags", "message"), [(["LIT102"], "matches no tag.*LIT101"), ([], "is empty")])
def test_a_wrong_group_is_named(tags, message):
    with pytest.raises(InputError, match=f"'intake'.*{message}"):
        groups_of(["LIT101", "P101"], {"intake": tags})
