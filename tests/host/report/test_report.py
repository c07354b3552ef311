"""The report's content, and how it looks in a real browser."""

import re
from dataclasses import replace

import numpy as np
import pytest

from host import demo_plant
from host.config import make_config
from host.data.table import Table, runs_of
from host.evaluation.metrics import evaluate
from host.model import Scored
from host.report import write_evaluation_report, write_training_report
from host.report.charts import HEIGHT, WIDTH, path, shaded
from host.training import train
from tests.host.browser import chromium, set_width

HOSTILE = "<img src=x onerror=\"document.title='run'\"> $a^$ {{ 1 }}"
FACTS = {
    "candidates": [
        {"name": "first", "found": 0.8, "chosen": True},
        {"name": "<second>", "found": 0.1, "chosen": False},
    ],
    "found_by_kind": {"step": 0.9, "drift": 0.5},
    "sensitivity": [
        {"tag": "FIT101", "step": 0.25, "step_delay": 3, "drift": 0.01, "drift_delay": 60},
        {"tag": "P101", "step": None, "step_delay": None, "drift": None, "drift_delay": None},
    ],
}


def hostile(table):
    return replace(table, tags=tuple(HOSTILE if tag == "FIT401" else tag for tag in table.tags), notes=(HOSTILE,))


@pytest.fixture(scope="module")
def demo():
    history, day = hostile(demo_plant.normal_period(rows=4000)), hostile(demo_plant.labelled_period().rows(0, 2500))
    run = train(history, make_config({"detector": ["linear", "pca"], "workers": 1, "target": "cortex-m4"}), day)
    trained = {**run.trained, "linear": replace(run.pick(), facts=FACTS)}
    return replace(run, trained=trained, simulated=True), history, day


@pytest.fixture(scope="module")
def page(demo, tmp_path_factory):
    file = tmp_path_factory.mktemp("report") / "report.html"
    write_training_report(file, *demo)
    return file


def words(file):
    return " ".join(re.sub(r"<style>.*</style>|<[^>]*>", " ", file.read_text(), flags=re.DOTALL).split())


def test_the_training_report_says_what_was_measured(demo, page):
    run, _, day = demo
    text, quality = words(page), run.pick().quality
    assert text.index("Deploy the linear model on cortex-m4") < text.index("Score and threshold")
    assert "False alarms to expect 1 a day" in text and "Simulated data" in text
    assert f"Simulated faults found {quality.events_found} of 2" in text
    assert f"F1 {quality.f1:.2f} F1 of an alarm that is always on {quality.always_alarm_f1:.2f}" in text
    assert "FIT101 0.25 m³/h 30 s 0.06 m³/h per minute 10 min P101 none caught" in text
    assert page.read_text().count('class="card"') == len(runs_of(run.pick().model.score(day).alarm)) > 0


def test_a_plain_history_shows_what_was_trained_on(demo, tmp_path):
    run, history, _ = demo
    unlabelled = {name: replace(trained, quality=None) for name, trained in run.trained.items()}
    plain = replace(run, trained=unlabelled, simulated=False)
    write_training_report(tmp_path / "r.html", plain, replace(history, times=None, name="plant.csv"))
    assert 'class="trained" style="left:0.00%;width:75.00%"' in (tmp_path / "r.html").read_text()
    text = words(tmp_path / "r.html")
    assert "Alarms on normal history" in text and "imulated" not in text and "F1" not in text


def test_a_noisy_model_is_not_passed_off_as_quiet(demo, tmp_path):
    run, _, day = demo
    scored = run.pick().model.score(day)
    noisy = replace(scored, alarm=np.arange(len(day)) % 10 == 0)
    result = evaluate(noisy.score, noisy.alarm, day.labels, day.period)
    write_evaluation_report(tmp_path / "r.html", run.pick().model, noisy, result)
    text = words(tmp_path / "r.html")
    assert f"with {result.false_alarms} false alarms" in text and "more false alarms than" in text
    assert "250 alarms" in text and "The 100 longest are shown" in text


@pytest.mark.parametrize("rows", [1, 3, 40])
def test_a_few_empty_rows_still_make_a_page(demo, tmp_path, rows):
    run, _, day = demo
    empty = replace(day.rows(0, rows), values=np.full((rows, len(day.tags)), np.nan), labels=None)
    write_evaluation_report(tmp_path / "r.html", run.pick().model, run.pick().model.score(empty), None, run)
    assert "raised 0 alarms" in words(tmp_path / "r.html") and "nan" not in (tmp_path / "r.html").read_text()


def test_thinning_loses_no_peak_and_no_alarm():
    values = np.zeros(1_000_000)
    values[123_457], values[500_000:600_000] = 1.0, np.nan
    line = path(values, 0.0, 1.0, 1000)
    points = np.array(re.findall(r"\d+", line.replace("h0", "")), int).reshape(-1, 2)
    assert line.count("M") == 2 and set(points[:, 1]) == {0, HEIGHT}
    assert points[points[:, 1] == 0, 0] == pytest.approx([0.1235 * WIDTH], abs=1)
    assert shaded(values == 1) == [pytest.approx((12.3, 0.1))]


def test_a_million_noisy_rows_stay_under_five_megabytes(demo, tmp_path):
    rng, rows = np.random.default_rng(0), 1_000_000
    model = demo[0].pick().model
    noise = rng.normal(size=(rows, 3)).astype(np.float32)
    times = np.datetime64("2024-01-01", "us") + np.arange(rows) * np.timedelta64(1, "s")
    table = Table(model.names[:3], noise.astype(np.float64), times, (noise[:, 1] > 2).astype(np.int8), 1.0)
    trace = model.score(demo[2].rows(0, 1)).trace._make((noise[:, 0], np.ones((rows, 3), np.float32), noise[::-1]))
    scored = Scored(table, model.tags[:3], trace, np.full(rows, 3.0), np.arange(rows) % 1000 < 500)
    write_evaluation_report(tmp_path / "r.html", model, scored, None)
    assert "1,000 alarms" in words(tmp_path / "r.html") and (tmp_path / "r.html").stat().st_size < 5e6


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("browser")) as chrome:
        yield chrome


def test_a_browser_draws_it_offline_with_names_as_text(browser, page):
    browser.get(page.as_uri())
    run = browser.execute_script
    assert browser.title.startswith("plantwatch training report") and browser.get_log("browser") == []
    assert run("return [performance.getEntriesByType('resource').length, document.images.length]") == [0, 0]
    assert browser.find_element("css selector", ".card figcaption b").text == HOSTILE
    for width in (1280, 390):
        set_width(browser, width)
        assert run("return document.documentElement.scrollWidth") <= width
        assert browser.find_element("css selector", "#verdict h1").rect["y"] < 200
        for line in ("#score path.score", "#score path.threshold", ".card path.actual", ".card path.expected"):
            assert browser.find_element("css selector", line).rect["width"] > 0.2 * width


def test_an_alarm_in_the_chart_leads_to_its_tags(browser, page):
    browser.get(page.as_uri())
    browser.execute_script("document.querySelector('.card').open = false")
    browser.find_element("css selector", ".strip a").click()
    assert browser.execute_script("return document.querySelector('.card').open")
