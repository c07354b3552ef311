"""The benchmarks' protocols and commands, on small simulated files laid out like the public sets."""

import numpy as np
import pytest

from benchmarks import papers, scale
from benchmarks.datasets import Case, Result, load_cases, measure, pool
from benchmarks.paper_rows import all_rows
from host.data.table import UNLABELLED, Table
from tests.plants import small_plant, with_step


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Four files in SKAB's format, each with a fault in rows 500 to 599 of 700."""
    root = tmp_path_factory.mktemp("data")
    (root / "skab/valve1").mkdir(parents=True)
    for number in (0, 1, 2, 10):
        table = with_step(small_plant(700, tags=4, seed=number), 0, 500, 600, 8)
        lines = [";".join(["datetime", *table.tags, "anomaly", "changepoint"])]
        for time, values, label in zip(table.datetimes(), table.values, table.labels, strict=True):
            lines.append(";".join(map(str, [time, *values, float(label), 0.0])))
        (root / f"skab/valve1/{number}.csv").write_text("\n".join(lines), encoding="utf-8")
    return root


def test_skab_hides_labels_and_counts_from_row_400(folder):
    seen = []

    def trainer(training):
        def scorer(table):
            seen.append((len(training), training.labels, len(table), table.labels, len(table.tags)))
            return np.zeros(700, np.float32), np.arange(700) < 550

        return scorer

    figures = measure("skab", folder, trainer)
    assert seen == [(400, None, 700, None, 4)] * 4
    assert (figures.detection, figures.far, figures.f1, figures.always_alarm_f1) == (0.5, 0.5, 0.4, 0.5)


def test_supervised_skab_alternates_files_in_numeric_order(folder):
    (case,) = load_cases("skab-supervised", folder)
    for table, numbers in ((case.train, (0, 2)), (case.test, (1, 10))):
        assert table.starts == (0, 700)
        np.testing.assert_array_equal(table.values[::700], [small_plant(700, 4, n).values[0] for n in numbers])


def test_batadals_score_as_worked_out_from_its_definition():
    labels = np.int8([UNLABELLED, 0, 0, 1, 1, 1, 1, 0, 0, 0, 1, 1])
    alarm = np.array([0, 1, 0, 0, 1, 1, 1, 1, 0, 0, 0, 0], bool)
    table = Table(("a",), np.zeros((12, 1)), labels=labels)
    figures = pool([Result(Case("", table, table), np.float32(alarm), alarm)])
    assert figures.s == pytest.approx(((1 - (1 / 4 + 1) / 2) + (3 / 6 + 3 / 5) / 2) / 2)
    assert (figures.false_alarms, figures.events_found, figures.events) == (1, 1, 2)


def test_every_row_has_valid_settings_and_a_label_of_its_own():
    rows = all_rows()
    assert len({row.label for row in rows}) == len({str(row.config().as_dict()) for row in rows}) == len(rows)


def test_the_table_is_the_same_from_the_cache(folder, tmp_path, capsys):
    flags = ["--rows", "pca", "is-bls", "--sets", "skab", "--cache", str(tmp_path)]
    assert papers.main([str(folder), *flags]) == 0
    first = capsys.readouterr().out
    assert "| **is-bls** † | 0.9" in first
    assert first.count("4 / 4 of 4") == 2
    assert papers.main([str(tmp_path / "no data"), *flags]) == 0
    assert capsys.readouterr().out == first


def test_a_folder_without_the_data_is_one_line(tmp_path, capsys):
    assert papers.main([str(tmp_path), "--rows", "pca", "--sets", "tep"]) == 2
    assert "train_00.csv is missing" in capsys.readouterr().err


def test_the_simulated_table_has_swats_shape():
    table = scale.simulated_table(9500, labelled=True)
    assert table.values.shape == (9500, 51)
    assert len(set(table.tags)) == 51
    assert table.labels.mean() == pytest.approx(0.12, abs=0.01)
