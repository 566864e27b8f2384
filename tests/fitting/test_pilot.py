"""Beyond the memory budget a logistic or Poisson fit reads its source at most five times, and is still exact."""

import polars as pl
import pytest
from polars.io.plugins import register_io_source

import polars_mecor as pm
from polars_mecor.frames.source import fetch
from polars_mecor.rows import preview
from tests.helpers import REPLICATES, VALIDATION, fit_standard, ignoring, people, same

COHORT = people(60_000)
ROW = pl.int_range(pl.len())


@pytest.fixture(autouse=True)
def small_budget(monkeypatch):
    monkeypatch.setattr(fetch, "BUDGET", 20_000)
    monkeypatch.setattr(preview, "MOST_PREVIEW_ROWS", 15_000)


def passes(frame, outcome="ill", predictors=(VALIDATION, "z", "site"), **options):
    """How often a fit reads the frame. It must agree with the fit in memory."""
    scans = []

    def scan(columns, predicate, n_rows, batch_size):
        scans.append(columns)
        yield from frame.select(columns).iter_slices(7000)

    options = {"family": "binomial" if outcome == "ill" else "poisson"} | options
    with ignoring(pm.MecorWarning):
        got, expected = (
            fit_standard(data, outcome, list(predictors) or None, **options).tidy()
            for data in (register_io_source(scan, schema=frame.schema), frame)
        )
    same(got, expected, 1e-6, ["estimate", "naive_estimate"])
    same(got, expected, 1e-4, ["std_error", "naive_std_error"])
    return len(scans)


@pytest.mark.parametrize("outcome", ["ill", "visits"])
@pytest.mark.parametrize("order", ["z", "site", "ill", "x"])
def test_sorted_rows(outcome, order):
    assert passes(COHORT.sort(order, outcome), outcome) <= 5


@pytest.mark.parametrize(
    "options",
    [
        {"method": "validation"},
        {"outcome": "ill ~ MeasError(s, reference=x) * site + z", "predictors": [], "family": "binomial"},
        {"method": "blup", "predictors": [REPLICATES, "z", "site"]},
        {"outcome": "visits", "offset": "years", "weights": "weight"},
        {"by": "half", "cluster": "clinic"},
        {"inference": "bootstrap", "n_boot": 20, "seed": 0},
    ],
)
def test_options(options):
    assert passes(COHORT, **options) <= 5


def test_with_no_levels_to_learn():
    assert passes(COHORT, predictors=[VALIDATION, "z"]) <= 4


@pytest.mark.parametrize("level", ["abroad", "west"])
@pytest.mark.parametrize("events", [True, False])
def test_a_rare_level(level, events):
    rare = ROW % 2000 == 0
    frame = COHORT.with_columns(
        pl.col("ill") & (~rare | events), site=pl.when(rare).then(pl.lit(level)).otherwise("site")
    )
    assert passes(frame) <= 5


def test_rare_events():
    assert passes(COHORT.with_columns(pl.col("ill") & (ROW % 300 == 0))) <= 5


def test_a_preview_that_misleads_costs_only_passes():
    """One event in a common level, which the preview lacks."""
    south = pl.col("site") == "south"
    counts = [
        passes(COHORT.with_columns(ill=pl.when(south).then(south.cum_sum() == j).otherwise("ill"))) for j in (1, 2)
    ]
    assert max(counts) > 5


def test_partitions_merge_their_previews():
    options = {"outcome": "ill", "predictors": [VALIDATION, "z"], "family": "binomial"}
    got = pm.regcal(pm.Partitions(COHORT.sort("z").iter_slices(10_000)), **options)
    same(got, pm.regcal(COHORT, **options), 1e-4)
