"""Run one scenario, and summarise the exposure's coefficient."""

import sys
import warnings
from dataclasses import replace
from functools import lru_cache

import numpy as np
import polars as pl

import polars_mecor as pm

from . import estimators
from .worlds import LINEAR, generator, simulate

BATCH = 1000
BOOTSTRAP_DRAWS = 399
FAST_RUNS, SLOW_RUNS = 4000, 2000


@lru_cache(maxsize=4)
def batch(condition, side, start, size):
    """Every estimator sees the same data."""
    main = simulate(condition, side, size, generator(condition.name, side, start))
    apart = replace(condition, twist="" if condition.design else condition.twist)
    return main, simulate(apart, side, size, generator(condition.name, side, start, "external"), rows=condition.subset)


def kinds_of(estimator, condition):
    """The kinds of inference, other than the bootstrap, that the package offers for a scenario."""
    main, external = batch(condition, estimator.side, -1, 1)
    offered = []
    for kind in ("sandwich", "delta", "zerovar", "fieller"):
        try:
            pm.fit(main, *estimator.model(condition, external), inference=kind, **estimator.options, **condition.design)
        except pm.MecorError as error:
            if str(error).startswith("inference="):
                continue
        offered.append(kind)
    return offered


def exposure_rows(estimator, condition, kinds, start, size):
    main, external = batch(condition, estimator.side, start, size)
    options = {"inference": kinds, "n_boot": BOOTSTRAP_DRAWS, **estimator.options, **condition.design}
    if estimator.external:
        pairs = enumerate(
            zip(main.iter_slices(main.height // size), external.iter_slices(external.height // size), strict=True)
        )
        fits = (
            pm.fit(one, *estimator.model(condition, other), seed=start + run, **options) for run, (one, other) in pairs
        )
    else:
        fits = [pm.fit(main, *estimator.model(condition), by="run", seed=start, **options)]
    for fit in fits:
        for kind in kinds:
            table = fit.tidy(kind)
            term = table["term"][int(estimator.family != "cox")]
            yield kind, table.select("estimate", "conf_low", "conf_high").to_numpy()[(table["term"] == term).to_numpy()]


def measure(estimator, condition, runs, bootstrap_runs=0):
    """One row for each kind of inference. A run that gives no estimate is counted apart."""
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.MecorWarning)
        kinds = kinds_of(estimator, condition)
        for start in range(0, runs, BATCH):
            wanted = [*kinds, "bootstrap"] if start < bootstrap_runs else kinds
            for kind, rows in exposure_rows(estimator, condition, wanted, start, min(BATCH, runs - start)):
                found.setdefault(kind, []).append(rows)
    rows = []
    for kind, parts in found.items():
        figures = np.concatenate(parts)
        estimate, low, high = figures[~np.isnan(figures).any(axis=1)].T
        coverage = np.mean((low <= condition.effect) & (condition.effect <= high))
        rows.append(
            {
                "estimator": estimator.name,
                "condition": condition.name,
                "inference": kind,
                "runs": len(figures),
                "failed": len(figures) - len(estimate),
                "bias": estimate.mean() - condition.effect,
                "bias_mc_error": estimate.std(ddof=1) / np.sqrt(len(estimate)),
                "median_bias": np.median(estimate) - condition.effect,
                "coverage": 100 * coverage,
                "coverage_mc_error": 100 * np.sqrt(coverage * (1 - coverage) / len(estimate)),
                "above": 100 * np.mean(low > condition.effect),
                "below": 100 * np.mean(high < condition.effect),
                "median_width": np.median(high - low),
            }
        )
    return pl.DataFrame(rows)


def scenario(folder, number, condition):
    """Measure an estimator, given by its place in the list, unless the folder already has its figures."""
    estimator = (estimators.LINEAR if condition in LINEAR else estimators.NONLINEAR)[number]
    path = folder / f"{condition.name} - {estimator.name.replace(':', '')}.parquet"
    if not path.exists():
        print(path.stem, file=sys.stderr, flush=True)
        slow = estimator.external or "n_sim" in estimator.options or condition.twist == "clusters"
        resampled = condition.bootstrap or estimator.name == "Validation, standard"
        resampled |= (estimator.name, condition.name) == ("binomial: Validation, standard", "moderate")
        measure(estimator, condition, SLOW_RUNS if slow else FAST_RUNS, SLOW_RUNS * resampled).write_parquet(path)
    return pl.read_parquet(path)
