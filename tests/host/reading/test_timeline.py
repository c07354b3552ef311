"""Order, repeats, gaps, zones, resampling and several files."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from edge.errors import InputError
from edge.timing import is_long_gap
from host.reading import ReadOptions, read_table
from tests.host.reading.files import assert_agent_agrees, assert_values, read, seconds_of, timed, wave, write

AUTUMN = datetime(2024, 10, 27, 1, 30)  # at 03:00 the clocks of Berlin go back an hour
TWICE = [600 * i - 3600 * (i >= 9) for i in range(18)]


def test_rows_are_sorted_and_repeats_merged(tmp_path):
    seconds = [3, 0, 1, 1, 5, 2, 4, 4]
    table = read(tmp_path, timed("a", [1.3, 1.0, 1.1, 1.1, 1.5, 1.2, 9.9, 1.4], seconds))
    assert_values(table, [1.0, 1.1, 1.2, 1.3, 1.4, 1.5])
    assert "in 1 the values differ" in table.notes[-1]


def test_roughly_regular_rows_stay_and_long_gaps_begin_stretches(tmp_path):
    seconds = np.cumsum([0, *[1] * 20, 2, 30, 31, 0, *[1] * 20, 500, 1]).tolist()
    values = ["" if i == 5 else value for i, value in enumerate(wave(len(seconds)))]
    path = write(tmp_path, timed("a", values, seconds))
    table = read_table([path], tags=["a"], period=1)
    assert seconds_of(table) == seconds and np.isnan(table.values).sum() == 1
    assert (
        table.starts == (0, *(i + 1 for i, step in enumerate(np.diff(seconds)) if is_long_gap(step, 1))) == (0, 23, 45)
    )
    assert_agent_agrees(path, ["a"], 1.0)
    assert read_table([path], tags=["a"]).starts == (0,)  # a model with no period knows no gaps, as on the agent


def test_jitter_changes_neither_rows_nor_period(tmp_path):
    seconds = (10 * np.arange(200) + np.random.default_rng(0).uniform(0, 1, 200)).round(3).tolist()
    table = read(tmp_path, timed("a", wave(200), seconds))
    assert (table.period, seconds_of(table)) == (10, seconds)


def irregular():
    rng = np.random.default_rng(1)
    seconds = np.cumsum(rng.exponential(3, 300) + 0.01).round(2)
    return seconds, rng.normal(size=300).round(3)


def test_irregular_times_take_the_newest_earlier_value(tmp_path):
    seconds, values = irregular()
    table = read(tmp_path, timed("a", values, seconds.tolist()))
    ticks = np.array(seconds_of(table))
    assert (np.diff(ticks) == table.period).all() and len(ticks) > 300
    assert_values(table, [values[seconds <= tick][-1] for tick in ticks])


@pytest.mark.parametrize("regular", [True, False])
def test_cutting_a_file_short_changes_no_earlier_row(tmp_path, regular):
    seconds, values = irregular()
    lines = timed("a", values, range(0, 600, 2) if regular else seconds.tolist()).splitlines(keepends=True)
    whole = read_table([write(tmp_path, "".join(lines))], tags=["a"], period=2)
    for cut in (40, 41, 150, 299):
        part = read_table([write(tmp_path, "".join(lines[:cut]))], tags=["a"], period=2)
        assert_values(part, whole.values[: len(part)])
        assert (part.times == whole.times[: len(part)]).all()


def test_a_tag_logged_on_change_holds_but_an_outage_does_not(tmp_path):
    pump = {0: "ON", 12: "OFF", 20: "Bad", 22: "ON"}
    rows = [f"{value if i < 10 else ''},{pump.get(i, '')}" for i, value in enumerate(wave(30))]
    table = read(tmp_path, timed("flow,pump", rows))
    np.testing.assert_array_equal(table.values[:, 1], [1] * 12 + [0] * 8 + [np.nan] * 2 + [1] * 8)
    assert np.isnan(table.values[10:, 0]).all()
    assert_agent_agrees(tmp_path / "plant.csv", table.tags, 1.0)


def test_no_grid_spans_a_long_silence(tmp_path):
    seconds = [0, 0, *range(1, 10), *range(10**6, 10**6 + 10)]
    table = read(tmp_path, timed("tag,value", ["pump,1", *(f"flow,{value}" for value in wave(20))], seconds))
    assert (len(table), table.starts) == (20, (0, 10)) and (table.values[:, 0] == 1).all()


def test_a_tag_on_a_timer_that_falls_silent_goes_missing(tmp_path):
    rows = [(i, f"flow,{value}") for i, value in enumerate(wave(100))] + [(i, f"level,{i // 4}") for i in range(40)]
    table = read(tmp_path, timed("tag,value", [row for _, row in rows], [second for second, _ in rows]))
    np.testing.assert_array_equal(table.values[39:, 1], [9] * 30 + [np.nan] * 31)


def test_a_faster_file_is_resampled_and_keeps_its_faults(tmp_path):
    rows = [f"{value},{int(i == 13)}" for i, value in enumerate(wave(40))]
    path = write(tmp_path, timed("a,label", rows))
    for table in (read_table([path], ReadOptions(period=10)), read_table([path], tags=["a"], period=10)):
        assert_values(table, wave(40)[::10])
        assert (table.period, table.labels.tolist()) == (10, [0, 0, 1, 0])


@pytest.mark.parametrize("step", [2, 60])
def test_a_slower_file_is_refused_unless_the_period_is_given(tmp_path, step):
    path = write(tmp_path, timed("a", wave(20), range(0, 20 * step, step)))
    with pytest.raises(InputError, match=f"every {step} s, and the model needs one every 1 s"):
        read_table([path], tags=["a"], period=1)
    assert_values(
        read_table([path], ReadOptions(period=1), tags=["a"], period=1), np.repeat(wave(20), step)[: 1 - step]
    )


def test_times_that_lost_their_seconds_need_the_period(tmp_path):
    text = timed("a", wave(150), [60 * (i // 60) for i in range(30, 180)])
    with pytest.raises(InputError, match="--period 1"):
        read(tmp_path, text)
    table = read(tmp_path, text, period=1)
    assert_values(table, wave(150))
    assert seconds_of(table) == list(range(30, 180))


def test_a_file_with_no_time_takes_the_given_period(tmp_path):
    assert [read(tmp_path, "a\n1.5\n2.5\n", **given).period for given in ({}, {"period": 5})] == [0, 5]


@pytest.mark.parametrize("times", [("23:59:58", "23:59:59", "00:00:00", "00:00:01"), ("0", "1000", "2000", "3000")])
def test_times_with_no_date_run_on(tmp_path, times):
    table = read(tmp_path, "Time (ms),a\n" + "".join(f"{time},{a}\n" for time, a in zip(times, wave(4), strict=True)))
    assert table.period == 1 and np.diff(seconds_of(table)).tolist() == [1, 1, 1]
    assert_agent_agrees(tmp_path / "plant.csv", ["a"], 1.0)


def test_the_hour_that_comes_twice_keeps_its_order(tmp_path):
    table = read(tmp_path, timed("a", wave(18), TWICE, AUTUMN))
    assert_values(table, wave(18))
    assert "daylight saving" in table.notes[0]
    assert_agent_agrees(tmp_path / "plant.csv", ["a"], 600.0)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_zone_undoes_daylight_saving(tmp_path, direction):
    table = read(tmp_path, timed("a", wave(18)[::direction], TWICE[::direction], AUTUMN), timezone="Europe/Berlin")
    assert_values(table, wave(18))
    assert table.datetimes()[0].isoformat() == "2024-10-26T23:30:00+00:00" and set(np.diff(seconds_of(table))) == {600}


def test_a_grid_through_a_clock_change_needs_the_zone(tmp_path):
    text = timed("tag,value", [f"a,{value}" for value in wave(18)], TWICE, AUTUMN)
    with pytest.raises(InputError, match="--timezone"):
        read(tmp_path, text)
    assert_values(read(tmp_path, text, timezone="Europe/Berlin"), wave(18))


def test_offsets_that_change_give_even_times(tmp_path):
    times = ["01:58+01:00", "01:59+01:00", "03:00+02:00", "03:01+02:00"]
    table = read(tmp_path, "time,a\n" + "".join(f"2024-03-31T{t},{a}\n" for t, a in zip(times, wave(4), strict=True)))
    assert table.utc and np.diff(seconds_of(table)).tolist() == [60, 60, 60]
    assert_agent_agrees(tmp_path / "plant.csv", ["a"], 60.0)


def test_files_follow_each_other_and_each_begins_a_stretch(tmp_path):
    later = write(tmp_path, timed("B,a,label", ["3,1.5,1"] * 10, range(10, 20)), "later.csv")
    table = read_table([later, write(tmp_path, timed("a,b,c", ["0.5,2,7"] * 10))])
    assert (table.tags, table.starts, seconds_of(table)) == (("B", "a", "c"), (0, 10), list(range(20)))
    assert_values(table.rows(9, 11), [[2, 0.5, 7], [3, 1.5, np.nan]])
    assert table.labels.tolist() == [-1] * 10 + [1] * 10 and "not every file has c" in table.notes[-1]


@pytest.mark.parametrize("headers", [("flow", "level"), ("Value", "Value")])
def test_a_file_for_each_tag_is_joined_by_time(tmp_path, headers):
    flow = write(tmp_path, timed(headers[0], wave(10)), "flow.csv")
    table = read_table([flow, write(tmp_path, timed(headers[1], [1.5, 2.5], [0, 5]), "level.csv")])
    assert table.tags == ("flow", "level")
    assert_values(table, np.column_stack([wave(10), [1.5] * 5 + [2.5] * 5]))


def test_files_at_different_rates_meet_at_the_slowest(tmp_path):
    slow = write(tmp_path, timed("a", wave(10), range(100, 150, 5)), "slow.csv")
    table = read_table([write(tmp_path, timed("a", wave(50))), slow])
    assert (table.period, len(table)) == (5, 20)


def test_files_of_one_day_settle_their_dates_together(tmp_path):
    days = [datetime(2024, 3, day) for day in (1, 2, 3)]
    texts = ["time,a\n" + "".join(f"{day + timedelta(hours=h):%d/%m/%Y %H:%M},1.5\n" for h in range(3)) for day in days]
    table = read_table([write(tmp_path, text, f"{i}.csv") for i, text in enumerate(texts)])
    assert table.datetimes()[::3] == days


def test_a_grid_beyond_the_limit_is_refused_before_it_is_made(tmp_path):
    with pytest.raises(InputError, match="beyond the limit"):
        read(tmp_path, timed("a", wave(10), range(0, 36_000, 3600)), period=1e-5)
