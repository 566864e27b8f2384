"""A large logistic or Poisson fit reads its source three or four times, or once more for levels, and is exact."""

import numpy as np
import polars as pl
import pytest
from polars.io.plugins import register_io_source

import polars_mecor as pm
from polars_mecor.fitting import guide
from polars_mecor.frames.source import fetch
from polars_mecor.rows import preview, sample
from tests.benchmark import bare
from tests.helpers import REPLICATES, VALIDATION, ignoring, people, same

COHORT = people(60_000)
ROW = pl.int_range(pl.len())


@pytest.fixture(autouse=True)
def small_budget(monkeypatch):
    monkeypatch.setattr(fetch, "BUDGET", 20_000)
    monkeypatch.setattr(preview, "MOST_PREVIEW_ROWS", 15_000)
    monkeypatch.setattr(preview, "FEWEST_ROWS", np.inf)  # The fit in memory has no pilot.


def passes(frame, outcome="ill", predictors=(VALIDATION, "z", "site"), verb=pm.regcal, **options):
    """How often a fit reads the frame. It must agree with the fit in memory."""
    scans = []

    def scan(columns, predicate, n_rows, batch_size):
        scans.append(columns)
        yield from frame.select(columns).iter_slices(7000)

    options = {"family": "binomial" if outcome == "ill" else "poisson"} | options
    with ignoring(pm.MecorWarning):
        got, expected = (
            verb(data, outcome, list(predictors) or None, **options)
            for data in (register_io_source(scan, schema=frame.schema), frame)
        )
    same(got, expected, 1e-6, ["estimate", "naive_estimate"])
    same(got, expected, 1e-4, ["std_error", "naive_std_error"])
    return len(scans)


@pytest.mark.parametrize("outcome", ["ill", "visits"])
@pytest.mark.parametrize("order", ["z", "site", "ill", "x"])
def test_sorted_rows(outcome, order):
    assert passes(COHORT.sort(order, outcome), outcome) == 4


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"outcome": "visits", "offset": "years", "weights": "weight"}, 4),
        ({"outcome": "ill ~ MeasError(s, reference=x) * site + z", "predictors": [], "family": "binomial"}, 4),
        ({"by": "half"}, 4),
        ({"inference": "bootstrap", "n_boot": 20, "seed": 0}, 5),
        ({"verb": lambda *model, **options: pm.fit(*model, method="regcal", **options).tidy()}, 5),
        ({"method": "validation"}, 5),
        ({"by": "half", "cluster": "clinic"}, 6),
        ({"method": "blup", "predictors": [REPLICATES, "z", "site"]}, 5),
    ],
)
def test_options(options, most):
    assert passes(COHORT, **options) <= most


@pytest.mark.parametrize("outcome", ["ill", "visits"])
def test_with_no_levels_to_learn(outcome):
    assert passes(COHORT, outcome, [VALIDATION, "z"]) == 3


def test_a_fit_with_no_subset_still_finds_the_span_of_its_curve():
    """That is gathered beside the sandwich, which here needs no rows."""
    study = pm.AssumedModel("s", {"Intercept": 0, "s": 0.8, "z": 0.1})
    with ignoring(pm.MecorWarning):
        got, expected = (pm.fit(data, "ill", [study, "z"], family="binomial") for data in (COHORT.lazy(), COHORT))
    np.testing.assert_allclose(got.curve()["value"], expected.curve()["value"], atol=0.02)


def test_a_kept_subset_gives_the_same_in_threads(monkeypatch):
    monkeypatch.setattr(sample, "CACHED_NUMBERS", 1)
    assert passes(COHORT, cluster="clinic", weights="weight") <= 6
    assert passes(COHORT, weights="weight") == 4


def test_a_subset_that_is_too_large_to_keep_costs_only_passes(monkeypatch):
    monkeypatch.setattr(sample, "MOST_KEPT_NUMBERS", 0)
    assert passes(COHORT, predictors=[VALIDATION, "z"]) == 4


@pytest.mark.parametrize("outcome", ["ill", "visits"])
@pytest.mark.parametrize("study", [REPLICATES, pm.AssumedVariance("w", 0.36)])
@pytest.mark.parametrize("options", [{}, {"by": "half", "weights": "weight"}])
def test_a_refinement_on_every_row_shares_the_passes(outcome, study, options):
    assert passes(COHORT.sort("z"), outcome, [study, "z"], **options) <= 4 + ("by" in options)  # For the keys.


def test_repeats_whose_chances_are_estimated():
    frame = COHORT.with_columns(pl.when((pl.col("z") > 0) | (ROW % 2 == 0)).then(pl.col("w2", "w3")))
    assert passes(frame, predictors=[REPLICATES, "z"]) <= 4


@pytest.mark.parametrize("repeated", [ROW % 400 == 0, ROW < 150])
def test_rare_repeats(repeated):
    assert passes(COHORT.with_columns(pl.when(repeated).then(pl.col("w2", "w3"))), predictors=[REPLICATES, "z"]) <= 4


def test_a_preview_with_no_repeats_costs_only_passes(monkeypatch):
    monkeypatch.setattr(preview, "_sizes", lambda layout, chunk: np.where(chunk.counts[0] > 1, 1e-9, 1))
    assert passes(COHORT, predictors=[REPLICATES, "z"]) > 4


def test_the_passes_for_one_scenario_confirm_no_other():
    passes(COHORT, predictors=[pm.AssumedVariance("w", [0.3, 0.36]), "z"])


def test_a_refinement_that_is_never_confirmed_is_solved_without_the_preview(monkeypatch):
    monkeypatch.setattr(guide, "NEAR", 0)
    assert passes(COHORT, predictors=[REPLICATES, "z"]) > 8


@pytest.mark.parametrize("outcome", ["ill", "visits"])
@pytest.mark.parametrize("tail", [0, 3])
def test_a_pilot_in_memory_changes_nothing(monkeypatch, outcome, tail):
    """A term with a heavy tail has rows of high leverage, which the preview lacks."""
    frame = COHORT.with_columns(noise=np.random.default_rng(0).lognormal(0, 0.1 + tail, len(COHORT)))
    model, family = (frame, outcome, [VALIDATION, "z", "noise"]), "binomial" if outcome == "ill" else "poisson"
    with ignoring(pm.MecorWarning):
        expected = pm.regcal(*model, family=family)
        monkeypatch.setattr(preview, "FEWEST_ROWS", 1)
        got = pm.regcal(*model, family=family)
    same(got, expected, 1e-6, ["estimate", "naive_estimate"])
    same(got, expected, 1e-4, ["std_error", "naive_std_error"])


@pytest.mark.parametrize(
    ("outcome", "family", "mean"), [("ill", "binomial", bare.logistic), ("visits", "poisson", bare.poisson)]
)
def test_against_bare_numpy(outcome, family, mean):
    with ignoring(pm.MecorWarning):
        got = pm.regcal(COHORT.lazy(), outcome, [VALIDATION, "z"], family=family, method="standard")
    estimate, error = bare.regcal(COHORT, outcome, ["s", "z"], "x", mean)
    np.testing.assert_allclose(got["estimate"], estimate, atol=1e-6)
    np.testing.assert_allclose(got["std_error"], error, rtol=1e-3)


@pytest.mark.parametrize("level", ["abroad", "west"])
@pytest.mark.parametrize("events", [True, False])
def test_a_rare_level(level, events):
    rare = ROW % 2000 == 0
    frame = COHORT.with_columns(
        pl.col("ill") & (~rare | events), site=pl.when(rare).then(pl.lit(level)).otherwise("site")
    )
    assert passes(frame) == 4


def test_rare_events():
    assert passes(COHORT.with_columns(pl.col("ill") & (ROW % 300 == 0))) == 4


def test_a_preview_that_misleads_costs_only_passes():
    """One event in a common level, which the preview lacks."""
    south = pl.col("site") == "south"
    counts = [
        passes(COHORT.with_columns(ill=pl.when(south).then(south.cum_sum() == j).otherwise("ill"))) for j in (1, 2)
    ]
    assert max(counts) > 4


@pytest.mark.parametrize("study", [VALIDATION, REPLICATES])
def test_partitions_merge_their_previews(study):
    options = {"outcome": "ill", "predictors": [study, "z"], "family": "binomial"}
    got = pm.regcal(pm.Partitions(COHORT.sort("z").iter_slices(10_000)), **options)
    same(got, pm.regcal(COHORT, **options), 1e-4)
