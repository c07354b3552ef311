"""What training keeps out of a simulated history, by itself and when told to."""

from dataclasses import replace

import numpy as np
import pytest

from edge.errors import InputError
from host import train as command
from host.data.history import make_history
from host.data.ranges import HistoryRanges, within_ranges
from host.data.screening import screen
from host.run import load_run
from tests.plants import small_plant, train_one, with_step, write_csv

DAY = 144


def month(seed=0):
    return small_plant(28 * DAY, seed=seed, period=600)


def test_an_upset_and_a_dead_sensor_are_listed_and_set_no_limit():
    dirty = replace(with_step(with_step(month(), 1, 5 * DAY, 7 * DAY, 12), 1, 20 * DAY, 21 * DAY, 12), labels=None)
    dirty.values[10 * DAY : 18 * DAY, 4] = dirty.values[10 * DAY, 4]
    run = train_one("default", dirty)
    found = [(odd.kind, odd.tags[0], round(odd.start / DAY), round(odd.stop / DAY)) for odd in run.distrusted]
    assert found == [("upset", "FIT102", 5, 7), ("dead", "FIT105", 10, 18), ("upset", "FIT102", 20, 21)]
    assert any("FIT105 stood still for 8 days" in note for note in run.notes)
    live = with_step(month(1).rows(0, 600), 1, 100, 150, 2.5)
    live.values[400:450, 4] = live.values[400, 4]
    assert [episode.tags[0] for episode in run.pick().model.score(live).episodes] == [1, 4]


def test_a_plant_that_stops_every_night_and_weekend_needs_no_setting():
    def with_stops(table):
        rows = np.arange(len(table))
        running = (rows % DAY > 40) & (rows % DAY < 110) & (rows // DAY % 7 < 5)
        return replace(table, values=table.values * running[:, None])

    run = train_one("default", with_stops(month()))
    live = with_stops(month(1))
    assert run.distrusted == () and len(run.pick().model.score(live).calls) <= 4
    live.values[DAY + 60 : DAY + 90, 2] *= 1.5
    assert any(episode.start // 10 == 20 and episode.tags[0] == 2 for episode in run.pick().model.score(live).episodes)


def test_a_totalizer_with_glitches_is_still_one():
    table = month()
    table.values[:, 0] = 1e6 + np.arange(len(table))
    table.values[[50, 900], 0] = 0
    assert "FIT101" not in screen(table).table.tags


def test_a_long_hole_is_filled_from_the_other_tags_and_no_window_spans_a_lost_sample():
    table = month()
    truth = table.values[1000:2000, 2].copy()
    table.values[1000:2000, 2] = np.nan
    history = make_history(replace(table, values=np.delete(table.values, 3000, 0), times=np.delete(table.times, 3000)))
    assert np.corrcoef(history.values[1000:2000, 2], truth)[0, 1] > 0.95
    assert set(range(2998, 3004)) - set(history.window_ends(3)) == {3000, 3001}


@pytest.mark.parametrize("exclude", [["2026-01-10..2026-01-11"], ["2026-01-10", "2026-01-11T23:55"]])
def test_time_ranges_on_the_command_line(tmp_path, exclude):
    data = ["--data", str(write_csv(month(), tmp_path / "h.csv")), "--detector", "edge", "--out", str(tmp_path / "run")]
    assert command.main([*data, "--from", "2026-01-07T12:00", "--to", "2026-01-14", "--exclude", *exclude]) == 0
    run = load_run(tmp_path / "run")
    assert [run.origin[key] for key in ("from", "to", "rows")] == ["2026-01-07T12:00:00", "2026-01-14T23:50:00", 792]
    assert run.normal.starts == (0, 360)


@pytest.mark.parametrize(
    ("ranges", "said"),
    [
        ({"from": "last week"}, "takes a date"),
        ({"from": "2027-01-01"}, "leave no row.*runs from 2026-01-05"),
        ({"to": "2026-01-09T10:00Z"}, "time zone"),
        ({"exclude": ["2026-01-09..2026-01-08"]}, "ends before"),
        ({"exclude": ["2026-01-09T10:00"]}, r"FROM\.\.TO"),
    ],
)
def test_a_wrong_range_is_named(ranges, said):
    with pytest.raises(InputError, match=said):
        within_ranges(month(), HistoryRanges.parse(ranges))
