"""However a table was saved, it reads as the clean one."""

import csv
import gzip
import io
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from edge.errors import InputError
from host.reading import ReadOptions, read_table
from tests.host.reading.files import EXPORTS, START, assert_agent_agrees, assert_values, read, timed, wave, write

CLEAN = read_table([EXPORTS / "clean.csv"])
TEXT = (EXPORTS / "clean.csv").read_text()
HEADER, *LINES = TEXT.splitlines()
FRAME = pd.read_csv(EXPORTS / "clean.csv", parse_dates=["time"])


def assert_clean(table, labelled=True):
    assert (table.tags, table.period, table.starts) == (CLEAN.tags, 1.0, (0,))
    np.testing.assert_array_equal(table.values, CLEAN.values)
    np.testing.assert_array_equal(table.times, CLEAN.times)
    np.testing.assert_array_equal(table.labels, CLEAN.labels if labelled else None)


def test_the_clean_file_is_what_pandas_sees():
    assert CLEAN.tags == ("FIT101", "LIT101", "AIT201", "P101")
    assert_values(CLEAN, FRAME[list(CLEAN.tags)])
    assert (CLEAN.times == FRAME["time"]).all() and (CLEAN.labels == FRAME["label"]).all()


@pytest.mark.parametrize(
    ("name", "labelled", "note"),
    [
        ("swat_layout.xlsx", True, "day first"),
        ("swat_layout_semicolons.csv", True, "decimal comma"),
        ("wadi_layout_2017.csv", False, "LS001"),
        ("wadi_layout_2019.csv", True, "LS001"),
        ("wincc_long.csv", False, "VarName"),
        ("ignition.csv", False, "t_stamp"),
        ("influxdb_annotated.csv", False, "_field"),
        ("logger_toa5.dat", False, "RECORD"),
    ],
)
def test_a_vendors_export_reads_as_the_clean_file(name, labelled, note):
    table = read_table([EXPORTS / name])
    assert_clean(table, labelled)
    assert note in " ".join(table.notes)
    assert table.utc == name.startswith("influx")


def test_words_in_place_of_values_are_missing_and_reported():
    table = read_table([EXPORTS / "historian_states_utf16.txt"])
    missing = np.isnan(table.values)
    assert missing.sum() == 4 and (table.values == CLEAN.values)[~missing].all()
    assert "4 values missing, for I/O Timeout, No Data" in table.notes[-1]


def lines(*parts):
    return "\n".join(parts) + "\n"


SAVED = {
    "gzip": gzip.compress(TEXT.encode()),
    "utf-16 with no mark": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "old mac": TEXT.replace("\n", "\r"),
    "no last line end": TEXT.strip(),
    "power cut": TEXT + "\0" * 300,
    "pipes": TEXT.replace(",", " | "),
    "spaced quotes": lines(*(", ".join(f'"{c}"' for c in line.split(",")) for line in (HEADER, *LINES))),
    "aligned with spaces": TEXT.replace(" ", "T").replace(",", "   "),
    "title": lines("sep=,", "Water works; stage 1", "From,2024-03-14 12:59:00", "Rows,120", "", HEADER, *LINES),
    "tag list": lines("Tag,Unit,Low,High", "FIT101,m3/h,0,5", "LIT101,mm,0,1200", "", HEADER, *LINES),
    "groups and units": lines(",Intake,,Dosing,,", HEADER, ",m3/h,mm,uS/cm,-,-", *LINES),
    "descriptions": lines(HEADER, ",Inlet flow,Tank level,Conductivity,Pump,Fault", *LINES),
    "long preamble": "# tag 1\n" * 300 + TEXT,
    "numbered rows": lines("#," + HEADER, *(f"#{i},{line}" for i, line in enumerate(LINES))),
    "time before date": FRAME.assign(time=FRAME["time"].dt.strftime("%H:%M:%S %d/%m/%Y")).to_csv(index=False),
    "remark as header": "# " + TEXT,
    "header again": lines(HEADER, *LINES[:50], "", "Page 2", HEADER, ",,,,,", *LINES[50:]),
    "totals": lines(HEADER, *LINES, "Average,1,2,3,4,0", "Max,1,2,3,4,1", "Exported by plant-pc"),
    "separator after the rows only": lines(HEADER, *(line + "," for line in LINES)),
    "separator after the header only": lines(HEADER + ",", *LINES),
    "index": FRAME.to_csv(),
    "counter": FRAME.assign(Scan=range(5000, 5120)).to_csv(index=False),
    "remarks over two lines": FRAME.assign(Remark=["checked\nby hand", *[""] * 119]).to_csv(index=False),
    "milliseconds": FRAME.assign(time=FRAME["time"].to_numpy("datetime64[ms]").astype(int)).to_csv(index=False),
    "day numbers": FRAME.assign(time=(FRAME["time"] - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)).to_csv(),
    "calendar columns": lines(
        "Year,Month,Day,Hour,Minute,Second" + HEADER[4:],
        *(line[:19].translate(str.maketrans("- :", ",,,")) + line[19:] for line in LINES),
    ),
    "a date with its midnight": lines("Date," + HEADER, *(line.replace(" ", " 00:00:00,") for line in LINES)),
    "quality flags": FRAME.assign(FIT101_Quality=192, **{"LIT101.Status": "Good"}).to_csv(index=False),
}


@pytest.mark.parametrize("how", SAVED)
def test_both_readers_see_through_the_saving(tmp_path, how):
    path = write(tmp_path, SAVED[how])
    assert_clean(read_table([path]))
    assert_agent_agrees(path, CLEAN.tags, 1.0)


@settings(derandomize=True, database=None, deadline=None, max_examples=30, suppress_health_check=list(HealthCheck))
@given(
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), ("\xa0", ",")]),
    spelling=st.sampled_from(["%Y-%m-%dT%H:%M:%S", "%d/%m/%y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d %b %Y %X.%f"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ending=st.sampled_from(["\n", "\r\n"]),
    order=st.permutations(range(6)),
    title=st.booleans(),
)
def test_any_mix_of_conventions(tmp_path, separator, marks, spelling, encoding, quoting, ending, order, title):
    rows = [HEADER.split(",")]
    for time, values, label in zip(CLEAN.datetimes(), CLEAN.values, CLEAN.labels, strict=True):
        numbers = (f"{value:,.3f}".translate({ord(","): marks[0], ord("."): marks[1]}) for value in values)
        rows.append([time.strftime(spelling), *numbers, label])
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending)
    writer.writerows([["Wasserwerk Süd"], []] * title + [[row[i] for i in order] for row in rows])
    path = write(tmp_path, text.getvalue().encode(encoding))
    assert_clean(read_table([path]).select(CLEAN.tags))
    assert_agent_agrees(path, CLEAN.tags, 1.0)


@pytest.mark.parametrize("frame", [FRAME, FRAME.set_index("time"), FRAME.astype({"AIT201": "float32", "label": bool})])
def test_parquet(tmp_path, frame):
    frame.to_parquet(tmp_path / "plant.parquet")
    assert_clean(read_table([tmp_path / "plant.parquet"]))


def test_parquet_keeps_its_zone(tmp_path):
    FRAME.assign(time=FRAME["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")).to_parquet(tmp_path / "p")
    table = read_table([tmp_path / "p"])
    assert_clean(table)
    assert table.utc


def test_a_workbook_is_searched_for_its_table(tmp_path):
    path = tmp_path / "plant.xlsx"
    apart = FRAME.assign(time=FRAME["time"].dt.time, date=FRAME["time"].dt.date)
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"tag": CLEAN.tags, "range": [5, 1200, 500, 2]}).to_excel(book, sheet_name="Tags")
        apart.to_excel(book, sheet_name="Data", startrow=3, startcol=2, index=False)
    assert_clean(read_table([path]))


def test_rival_sheets_need_a_choice(tmp_path):
    path = tmp_path / "plant.xlsx"
    with pd.ExcelWriter(path) as book:
        FRAME.assign(FIT101=0.0).to_excel(book, sheet_name="Line 1", index=False)
        FRAME.to_excel(book, sheet_name="Line 2", index=False)
    with pytest.raises(InputError, match="--sheet"):
        read_table([path])
    assert_clean(read_table([path], ReadOptions(sheet="Line 2")))


@pytest.mark.parametrize("names", [("Tag", "Value"), ("Messstelle", "Messwert")])
@pytest.mark.parametrize("by", ["time", "tag"])
def test_a_long_table_is_pivoted(tmp_path, names, by):
    long = FRAME.melt("time", var_name=names[0], value_name=names[1])
    assert_clean(read(tmp_path, (long.sort_values("time", kind="stable") if by == "time" else long).to_csv()))


def test_a_tag_may_be_called_total(tmp_path):
    long = FRAME.melt("time").replace("FIT101", "Total")[["variable", "time", "value"]]
    assert_values(read(tmp_path, long.to_csv(index=False)), CLEAN.values)


def test_a_long_table_has_quality_units_and_labels(tmp_path):
    rows = ["A,1.5,bar,Good,0", "B,ON,,Good,0", "A,0,bar,Bad,1", "A,2.5,bar,Good,0", "B,OFF,,Good,0"]
    table = read(tmp_path, timed("TagName,Value,Unit,Quality,Label", rows, [0, 0, 1, 2, 2]))
    assert_values(table, [[1.5, 1], [np.nan, 1], [2.5, 0]])
    assert (table.tags, table.units, table.labels.tolist()) == (("A", "B"), {"A": "bar"}, [0, 1, 0])


def test_machines_that_share_a_time_get_their_own_tags(tmp_path):
    rows = [f"{pump},{value},{value + pump}" for value in wave(10) for pump in (7, 8)]
    table = read(tmp_path, timed("pump_id,flow,heat", rows, np.repeat(range(10), 2).tolist()))
    assert sorted(table.tags) == ["7.flow", "7.heat", "8.flow", "8.heat"] and len(table) == 10


def test_each_tag_may_have_its_own_time_column(tmp_path):
    times = [START + timedelta(seconds=i) for i in range(4)]
    rows = [f"{times[0]};1;{times[0]};10", f"{times[1]};3;{times[2]};20", f"{times[2]};2;;", f"{times[3]};5;;"]
    table = read(tmp_path, lines("A Time;A ValueY;B Time;B ValueY", *rows))
    assert table.tags == ("A", "B")
    assert_values(table, [[1, 10], [3, 10], [2, 20], [5, 20]])


@pytest.mark.parametrize(
    ("text", "tags"),
    [
        ("flow;level\n1,5;2,5\n3,5;4,5\n", ("flow", "level")),
        ("Flow, m3/h;Level, mm\n1,5;2,5\n3,5;4,5\n", ("Flow, m3/h", "Level, mm")),
        ("Site,North\nRows,2\nflow,level\n1.5,2.5\n\nflow,level\n3.5,4.5\nTotal,7\n", ("flow", "level")),
        ("1.5 2.5\n3.5 4.5\n", ("column 1", "column 2")),
        ("Open,Auto\n1.5,2.5\n3.5,4.5\n", ("Open", "Auto")),
        ("flow\n1,5\n2,5\n3,5\n4,5\n", ("flow",)),
        ("time,a,b\n0,1.5,2.5\n1,3.5,4.5\n", ("a", "b")),
        (timed("101,102", ["1.5,2.5", "3.5,4.5"]), ("101", "102")),
        (timed("a,a", ["1.5,2.5", "3.5,4.5"]), ("a", "a (3)")),
        (",Pump 1,Pump 2\n" + timed("flow,flow", ["1.5,2.5", "3.5,4.5"]), ("Pump 1 flow", "Pump 2 flow")),
        (timed('\'=1+1,"T\n°C"', ["1.5,2.5", "3.5,4.5"]), ("=1+1", "T °C")),
    ],
)
def test_small_and_odd_headers(tmp_path, text, tags):
    table = read(tmp_path, text)
    assert table.values.ravel().tolist() == [1.5, 2.5, 3.5, 4.5]
    assert table.tags == tags
    assert_agent_agrees(tmp_path / "plant.csv", table.tags, table.period)


def test_a_code_page_is_assumed_aloud_or_asked_for(tmp_path):
    table = read(tmp_path, timed("Füllstand [°C]", wave(3)).encode("cp1252"))
    assert (table.tags, table.units) == (("Füllstand [°C]",), {"Füllstand [°C]": "°C"})
    assert "Windows-1252" in table.notes[0]
    russian = timed("Давление", wave(3)).encode("cp1251")
    with pytest.raises(InputError, match="--encoding"):
        read(tmp_path, russian)
    assert read(tmp_path, russian, encoding="cp1251").tags == ("Давление",)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (HEADER + "\n", "no rows"),
        (np.random.default_rng(0).bytes(5000), "not text"),
        (gzip.compress(TEXT.encode())[:-200], "cut short"),
        (b"PK\x03\x04 and no more", "workbook"),
        (b"PAR1 and no more", "Parquet"),
        (TEXT.replace(".", ","), "line 2 has 9 cells"),
        (lines(HEADER, *LINES, '"' + LINES[0], *LINES), "line 122 opens a quote"),
        (lines(HEADER, *LINES[:9], "time,LIT101,FIT101,AIT201,P101,label", *LINES[9:]), "line 11 is a second header"),
        ("a\tb\n1,234\t5\n2,345\t6\n", "--decimal"),
        ("a;b\n1,5;1\n2.5;3\n1.234;2\n", "--decimal"),
        ("time,a\n01/02/2024 10:00,1.5\n01/02/2024 10:01,2.5\n", "--date-order"),
        ("time,a,b\nnoon,1.5,2\nlater,2.5,3\n", "'noon'"),
        (lines(HEADER, *LINES[:60], *(line.replace("-03-", "-33-") for line in LINES[60:])), "line 62"),
        (timed("remark", ["fine", "good"]), "no tags"),
        (timed(",".join(f"t{i}" for i in range(5000)), [",".join(["0.5"] * 5000)] * 2), "limit is 4,096"),
        ("a" * (2 << 20), "limit"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_refusal_names_the_file_and_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(tmp_path, content)
    assert "plant.csv" in str(refusal.value) and "\n" not in str(refusal.value)


def test_flags_settle_what_was_refused(tmp_path):
    assert_values(read(tmp_path, "a\n1,234\n2,345\n", decimal="."), [1234, 2345])
    text = "when,a\n01/02/2024 10:00,1.5\n01/02/2024 10:01,2.5\n"
    assert [read(tmp_path, text, date_order=order).datetimes()[0].month for order in ("dmy", "mdy")] == [2, 1]
    assert read(tmp_path, "Zeit [s];a\n1;1,5\n1,125;2,5\n1,25;2\n").period == 0.125
    assert read(tmp_path, "tick,a\n0,1.5\n0.5,2.5\n1,2\n", time="tick").period == 0.5


def test_a_damaged_row_is_reported_and_the_rest_kept(tmp_path):
    path = write(tmp_path, lines(HEADER, "2024-03-14 1?:58:59,1,2,3,1,0", *LINES[:5], LINES[5][:32], *LINES[6:]))
    table = read_table([path])
    assert len(table) == 120 and np.isnan(table.values).sum() == 2
    assert "line 2" in " ".join(table.notes) and "line 8" in " ".join(table.notes)
    assert_agent_agrees(path, table.tags, 1.0)
