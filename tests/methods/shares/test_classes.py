"""`shares` with many classes: unequal chances, a separate labelled set, and memory."""

import tracemalloc

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_mecor as pm
from polars_mecor.methods.shares import counts
from tests.simulation.classes import labelled_set, measure, unequal

pytestmark = pytest.mark.filterwarnings("error::polars_mecor.MecorWarning")
DRAWN = pm.Validation("label", "truth", probability="chance")
TABLE = np.array([[160, 30, 10], [30, 150, 20], [10, 20, 170]])
"""A labelled set's counts, by label and class."""


def known(table=TABLE, **columns):
    label, truth = np.divmod(np.repeat(np.arange(table.size), table.ravel()), len(table))
    return pm.External("label", "truth", pl.DataFrame({"label": label, "truth": truth}).with_columns(**columns))


def labels(*sizes):
    return pl.DataFrame({"label": np.repeat(np.arange(len(sizes)), sizes)})


@pytest.mark.parametrize(
    "name",
    [
        "40 classes, unequal chances",
        "40 classes, chances known only if validated",
        "40 classes, unequal weights",
        "External, 5 classes, 50 of each",
    ],
)
def test_coverage_and_bias(name):
    """A ratio in each of the 40 post-strata is off by several times this. 88% is three standard errors below 95%."""
    coverage, bias, _, warned = measure(name, 100)
    assert coverage.min() >= 88 and abs(bias).max() < 0.015 and warned <= 5


@pytest.mark.parametrize("options", [{}, {"cluster": pl.int_range(pl.len()) // 3, "weights": pl.col("label") + 1}])
def test_blocks_of_classes_change_nothing(monkeypatch, options):
    data = unequal(np.random.default_rng(0), 2, 10, "all")[0]
    together = pm.shares(data, DRAWN, by="run", **options)
    monkeypatch.setattr(counts, "BLOCK_NUMBERS", 1)
    assert_frame_equal(pm.shares(data, DRAWN, by="run", **options), together)
    assert together["estimate"].sum() == pytest.approx(2)


def test_memory_is_not_labels_times_classes():
    row = pl.int_range(20_000)
    data = pl.select(label=row % 500, truth=pl.when(row % 7 == 0).then(row % 500), month=row // 2000)
    tracemalloc.start()
    with pytest.warns(pm.FragileEstimateWarning):
        pm.shares(data, pm.Validation("label", "truth"), by="month")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 10 * 500**2


def test_chances_that_the_data_contradict():
    data = unequal(np.random.default_rng(0), 1, 3, "all")[0]
    pm.shares(data.with_columns(pl.col("chance") / 3), DRAWN)
    by_label = pl.when(pl.col("truth").is_not_null()).then(pl.col("chance") / 20 ** pl.col("label"))
    for wrong in data.drop_nulls(), data.with_columns(chance=0.41 - pl.col("chance")), data.with_columns(by_label):
        with pytest.warns(pm.NonRandomSubsetWarning, match="not drawn with the chances 'chance'"):
            pm.shares(wrong, DRAWN)


def test_a_graded_score_has_no_naive_shares():
    data = pl.select(score=pl.int_range(500) % 5 + 1, truth=pl.int_range(500) % 3 > 0)
    assert pm.shares(data, pm.Validation("score", "truth"))["naive_estimate"].null_count() == 2


def test_a_labelled_set_matches_a_parametric_bootstrap():
    rng, shares, matrix = np.random.default_rng(0), np.array([0.5, 0.3, 0.2]), TABLE / 200
    fit = pm.fit(labels(*(2000 * matrix @ shares).round().astype(int)), known(), method="shares")
    assert_allclose(fit.tidy()["estimate"], shares, atol=1e-6)
    matrices = rng.multinomial(200, matrix.T, (4000, 3)).mT / 200
    draws = np.linalg.solve(matrices, rng.multinomial(2000, matrix @ shares, 4000)[..., None] / 2000)[..., 0]
    assert_allclose(fit.tidy()["std_error"], draws.std(axis=0), rtol=0.08)
    assert_allclose(fit.tidy()["conf_high"] - fit.tidy()["conf_low"], 3.92 * draws.std(axis=0), rtol=0.1)
    assert "errors are the same" in fit.summary() and fit.glance()["n_validated"].item() == 600


def test_groups_are_estimated_as_if_alone():
    data, study, options, _ = labelled_set(np.random.default_rng(0), 2, 4, 50, design="cluster")
    together = pm.shares(data.lazy(), study, by="run", **options)
    alone = pm.shares(data.filter(run=1), pm.External("label", "truth", study.data.filter(run=1)), **options)
    assert_frame_equal(together.filter(run=1).drop("run"), alone)
    lacking = study.data.filter((pl.col("run") == 1) | (pl.col("truth") != 2))
    with pytest.warns(pm.FailedFitWarning, match="lack a class for run=0"):
        found = pm.shares(data, pm.External("label", "truth", lacking), by="run", **options)
    assert found["estimate"].is_null().to_list() == [True] * 4 + [False] * 4


def test_classes_that_are_labelled_alike_spoil_no_other():
    table = np.array([[90, 90, 10], [100, 100, 10], [10, 10, 180]])
    with pytest.warns(pm.WeakCalibrationWarning, match="tell 0 and 1 apart"):
        found = pm.shares(labels(330, 365, 305), known(table))
    assert found["conf_low"][:2].to_list() == [0, 0] and found["conf_high"][:2].min() >= 0.7
    assert found["estimate"][2] == pytest.approx(0.3, abs=0.01) and found["conf_high"][2] < 0.4


def test_labels_that_no_shares_could_give():
    with pytest.warns(pm.AssumptionWarning, match="'label' is 2 less often"):
        found = pm.shares(labels(1000, 1000, 0), known())
    assert found["estimate"].sum() == pytest.approx(1) and found["estimate"][2] == 0 < found["conf_high"][2]


def test_a_class_that_the_labelled_set_lacks_is_refused():
    with pytest.raises(pm.MecorError, match="no row in which 'truth' is 3"):
        pm.shares(labels(100, 100, 100, 5), known())


def test_one_labelled_set_serves_every_month():
    months = labels(500, 300, 200).with_columns(month=pl.int_range(1000) % 2)
    found = pm.shares(months, known(), by="month")
    assert_frame_equal(found.filter(month=1).drop("month"), pm.shares(months.filter(month=1), known()))
    with pytest.warns(pm.AssumptionWarning, match="another type"):
        pm.shares(months, known(month=pl.lit("May")), by="month")


def test_a_label_with_no_validated_row_in_a_cell_is_taken_to_err_as_that_cell_does():
    frame, _, _, truth = unequal(np.random.default_rng(0), 40, 40, "all")
    with pytest.warns(pm.FragileEstimateWarning, match="in some cells"):
        result = pm.shares(frame, pm.Validation("label", "truth", within="chance"), by="run")
    assert result.filter(term="truth[0]")["estimate"].mean() == pytest.approx(truth[0], abs=0.015)
