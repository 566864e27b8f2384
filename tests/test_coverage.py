"""A seeded slice of the coverage study, and the manual's copy of its results."""

import numpy as np
import polars as pl
import pytest

from tests.helpers import ROOT
from tests.simulation import estimators, report, selection
from tests.simulation.measure import SCENARIOS, measure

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
    return measure(BY_NAME[name], report.CONDITIONS[condition], RUNS).row(
        by_predicate=pl.col("inference") == inference, named=True
    )


@pytest.mark.parametrize(("name", "condition"), SLICE)
def test_default_interval_covers(name, condition):
    row = figures(name, condition, "sandwich")
    assert abs(row["coverage"] - 95) < 3.3 * 100 * np.sqrt(0.95 * 0.05 / RUNS)
    assert abs(row["bias"]) < 0.05 * report.CONDITIONS[condition].effect and row["failed"] == 0


@pytest.mark.parametrize("how", [{"probability": "chance"}, {"within": "high"}])
def test_a_subset_drawn_on_the_outcome_covers(how):
    coverage, bias = selection.measure("slice", selection.selected(how)["Linear, Validation"], RUNS)
    assert abs(coverage - 95) < 3.3 * 100 * np.sqrt(0.95 * 0.05 / RUNS) and abs(bias) < 2


def test_the_study_can_tell_an_interval_that_does_not_cover():
    assert figures("Validation, validation", "strong", "zerovar")["coverage"] < 80


def test_the_manual_shows_the_recorded_figures():
    manual = (ROOT / "docs" / "inference.md").read_text(encoding="utf-8")
    for table in report.tables(report.recorded()).values():
        assert table in manual


def test_every_scenario_is_recorded():
    assert set(report.recorded().select("estimator", "condition").rows()) == set(SCENARIOS)
