"""Calibration within risk sets, against a loop over the events and against the jackknife."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_mecor as pm
from tests.helpers import arrays, ignoring, jackknife, same
from tests.methods.debias.test_raking import cox


def ageing(n=150, seed=0, effect=0.4, rise=0.6):
    """Age is the time scale, and the true value rises with the age at entry. `x_drawn` was drawn with chances `p`."""
    rng = np.random.default_rng(seed)
    entry, (z, own, first, second) = rng.uniform(0, 6, n), rng.normal(size=(4, n))
    x = rise * (entry - 3) + 0.3 * z + own
    wait = rng.exponential(3 * np.exp(-effect * x - 0.2 * z))
    p, lot = np.where(z > 0, 0.8, 0.4), rng.random(n)
    columns = {
        "entry": entry,
        "exit": entry + np.minimum(wait, 2),
        "died": wait < 2,
        "z": z,
        "p": p,
        "w": x + 0.8 * first,
    }
    columns |= {"weight": rng.uniform(0.5, 2, n), "site": rng.integers(2, size=n), "high": z > 0}
    measures = {"x": (x, 0.6), "x_drawn": (x, p), "w2": (x + 0.8 * second, 0.6)}
    columns |= {name: np.where(lot < chance, values, np.nan) for name, (values, chance) in measures.items()}
    return pl.DataFrame(columns, nan_to_null=True)


DATA, BY_AGE = ageing(), pm.Survival("exit", "died", entry="entry")
STUDIES = {
    "validation": pm.Validation("w", "x"),
    "chances": pm.Validation("w", "x_drawn", probability="p"),
    "cells": pm.Validation("w", "x_drawn", within="high"),
    "replicates": pm.Replicates(["w", "w2"]),
    "assumed": pm.AssumedVariance("w", 0.64),
}
DESIGNS = {"plain": {}, "weights": {"weights": "weight"}, "strata": {"strata": "site"}}


def covariance_in_risk_sets(data, names, weight, own_weight, stratum):
    """Average, over the events, the covariance of some columns among the rows at risk that have a weight."""
    entry, exit, died = arrays(data, "entry exit died")
    values, total, divisor = np.column_stack(arrays(data, names)), 0, 0
    for event in np.flatnonzero(died):
        at_risk = (entry < exit[event]) & (exit >= exit[event]) & (stratum == stratum[event]) & (weight > 0)
        if at_risk.sum() > 1:
            shares = weight[at_risk] / weight[at_risk].sum()
            total += own_weight[event] * np.cov(values[at_risk].T, aweights=shares, ddof=0)
            divisor += own_weight[event] * (1 - shares @ shares)
    return total / divisor


def dense(data, study, weights=None, strata=None):
    """Fit a Cox model to the values that are calibrated within risk sets."""
    entry, exit, died, w, z = arrays(data, "entry exit died w z")
    weight = np.ones(data.height) if weights is None else data[weights].to_numpy()
    stratum = np.zeros(data.height) if strata is None else data[strata].to_numpy()
    if study == "assumed":
        covariance = covariance_in_risk_sets(data, "w z", weight, weight, stratum)
        with_truth = covariance[0] - [0.64, 0]
    else:
        measure = {"validation": "x", "replicates": "w2"}.get(study, "x_drawn")
        seen = pl.col(measure).is_not_null()
        chance = {"chances": pl.col("p"), "cells": seen.mean().over("high")}.get(study, 1)
        factor = data.select(seen / chance).to_series().to_numpy()
        found = covariance_in_risk_sets(data, f"w z {measure}", weight * factor, weight, stratum)
        covariance, with_truth = found[:2, :2], found[2, :2]
    calibrated = np.column_stack([w, z]) @ np.linalg.solve(covariance, with_truth)
    return cox([calibrated, z], exit, died, weight, entry=entry, stratum=stratum)[0]


def regcal(data, study, outcome=BY_AGE, **options):
    return pm.regcal(data, outcome, [STUDIES[study], "z"], family="cox", **options)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("study", STUDIES)
def test_against_a_loop_over_the_events(study, design):
    assert_allclose(
        regcal(DATA, study, **DESIGNS[design])["estimate"], dense(DATA, study, **DESIGNS[design]), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("study", "design"),
    [("chances", "strata"), ("cells", "plain"), ("replicates", "weights"), ("assumed", "plain")],
)
def test_the_sandwich_is_near_the_jackknife(study, design):
    rows = DATA.with_row_index()
    copies = rows.join(rows.select(without="index"), how="cross").filter(pl.col("index") != pl.col("without"))
    with ignoring(pm.AssumptionWarning, pm.NonRandomSubsetWarning):
        each = regcal(copies, study, by="without", **DESIGNS[design])["estimate"].to_numpy().reshape(-1, 2)
    assert_allclose(regcal(DATA, study, **DESIGNS[design])["std_error"], jackknife(each), rtol=0.08)


@pytest.mark.parametrize("study", STUDIES)
def test_nothing_changes_if_nobody_enters_late(study):
    """The rows' times of entry differ, but all come before the first event."""
    data = DATA.with_columns(pl.col("exit") - pl.col("entry"), entry=-pl.col("weight"))
    same(regcal(data, study), regcal(data, study, pm.Survival("exit", "died")), 1e-7)


@pytest.mark.parametrize("study", ["validation", "replicates", "assumed"])
def test_it_finds_the_effect_that_a_calibration_on_all_rows_misses(study):
    row = regcal(ageing(30_000, effect=0.15, rise=1.5), study).row(0, named=True)
    assert abs(row["estimate"] - 0.15) < 2.5 * row["std_error"] < 0.03
    # Among all rows the true value's variance, given z, is 1.5² × 3 + 1, and the error's is 0.64.
    assert row["naive_estimate"] / (7.75 / 8.39) < 0.15 - 2.5 * row["std_error"]
