"""A seeded slice of the coverage study, and the page of evidence against the recorded results."""

import numpy as np
import polars as pl
import pytest

from tests.simulation import estimators, report, selection
from tests.simulation.cases import CASES
from tests.simulation.measure import SCENARIOS, measure, measure_case
from tests.simulation.studies import RESULTS, STUDIES, recorded
from tests.simulation.worlds import CONDITIONS

RUNS = 600
SLICE = [
    ("Validation, standard", "strong"),
    ("Validation, validation", "strong"),
    ("Validation, efficient", "uneven"),
    ("Replicates, mle", "skewed"),
    ("Replicates, blup", "weights"),
    ("Two covariates, standard", "full"),
    ("Outcome Calibration, standard", "base"),
    ("Differential Validation, efficient", "base"),
    ("binomial: Validation, standard", "moderate"),
    ("cox: Replicates, blup", "moderate"),
]
BY_NAME = {each.name: each for each in estimators.LINEAR + estimators.NONLINEAR}


def figures(name, condition, inference):
    return measure(BY_NAME[name], CONDITIONS[condition], RUNS).row(
        by_predicate=pl.col("inference") == inference, named=True
    )


@pytest.mark.parametrize(("name", "condition"), SLICE)
def test_default_interval_covers(name, condition):
    row = figures(name, condition, "sandwich")
    assert abs(row["coverage"] - 95) < 3.3 * 100 * np.sqrt(0.95 * 0.05 / RUNS)
    assert abs(row["bias"]) < 0.05 * CONDITIONS[condition].effect and row["failed"] == 0


@pytest.mark.parametrize("how", [{"probability": "chance"}, {"within": "high"}])
def test_a_subset_drawn_on_the_outcome_covers(how):
    coverage, bias = selection.measure("slice", selection.selected(how)["Linear, Validation"], RUNS)
    assert abs(coverage - 95) < 3.3 * 100 * np.sqrt(0.95 * 0.05 / RUNS) and abs(bias) < 2


def test_the_default_covers_with_delayed_entry():
    (case,) = (each for each in CASES if each.condition == "delayed entry" and "Replicates" in each.label)
    assert measure_case(case, "regcal", 150)["coverage"].item() > 95 - 3.3 * 100 * np.sqrt(0.95 * 0.05 / 150)


def test_the_study_can_tell_an_interval_that_does_not_cover():
    assert figures("Validation, validation", "strong", "zerovar")["coverage"] < 80


def test_the_page_shows_the_recorded_figures():
    page = report.PAGE.read_text(encoding="utf-8")
    assert sorted(report.MARKED.findall(page)) == sorted(report.TABLES)
    assert page == report.with_tables(page), "Run `python -m tests.simulation --tables`."


def test_every_study_is_recorded():
    assert {path.stem for path in RESULTS.glob("*.csv")} == set(STUDIES)


def test_every_scenario_is_recorded():
    assert set(recorded("coverage").select("estimator", "condition").rows()) == set(SCENARIOS)
