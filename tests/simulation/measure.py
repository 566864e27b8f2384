"""The main study: run each scenario, and summarise the exposure's coefficient."""

import multiprocessing
import os
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import polars as pl

import polars_mecor as pm

from . import estimators
from .cases import CASES
from .worlds import LINEAR, NONLINEAR, generator, simulate

BATCH = 1000
BOOTSTRAP_DRAWS = 399
FAST_RUNS, SLOW_RUNS = 2000, 1000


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
    return pl.concat(
        summary(estimator.name, condition.name, kind, np.concatenate(parts), condition.effect)
        for kind, parts in found.items()
    )


def measure_case(case, method, runs):
    """One row, for the default inference, with the share of runs warned. Every method sees the same data."""
    rng, figures, warned = generator(case.label, case.condition), np.full((runs, 3), np.nan), 0
    for run in range(runs):
        data = case.draw(rng)
        with warnings.catch_warnings(record=True) as caught, suppress(pm.MecorError):
            warnings.simplefilter("always")
            table = pm.fit(data, *case.model, method=method, family=case.family).tidy()
            figures[run] = table.filter(term=case.term).select("estimate", "conf_low", "conf_high").to_numpy()[0]
        warned += any(issubclass(each.category, pm.MecorWarning) for each in caught)
    return summary(f"{case.label}, {method}", case.condition, "sandwich", figures, case.truth, 100 * warned / runs)


def summary(estimator, condition, kind, figures, truth, warned=None):
    """A row of the results, from each run's estimate and limits."""
    estimate, low, high = figures[~np.isnan(figures).any(axis=1)].T
    coverage = np.mean((low <= truth) & (truth <= high))
    row = {
        "estimator": estimator,
        "condition": condition,
        "inference": kind,
        "runs": len(figures),
        "failed": len(figures) - len(estimate),
        "bias": estimate.mean() - truth,
        "bias_mc_error": estimate.std(ddof=1) / np.sqrt(len(estimate)),
        "median_bias": np.median(estimate) - truth,
        "coverage": 100 * coverage,
        "coverage_mc_error": 100 * np.sqrt(coverage * (1 - coverage) / len(estimate)),
        "above": 100 * np.mean(low > truth),
        "below": 100 * np.mean(high < truth),
        "median_width": np.median(high - low),
    }
    return pl.DataFrame([row]).with_columns(warned=pl.lit(warned, pl.Float64))


def measure_in_full(estimator, condition):
    """Measure with as many runs, and as many of them resampled, as the estimator's speed allows."""
    slow = estimator.external or "n_sim" in estimator.options or condition.twist == "clusters"
    resampled = condition.bootstrap or estimator.name == "Validation, standard"
    resampled |= (estimator.name, condition.name) == ("binomial: Validation, standard", "moderate")
    return measure(estimator, condition, SLOW_RUNS if slow else FAST_RUNS, SLOW_RUNS * resampled)


SCENARIOS = {
    **{
        (estimator.name, condition.name): partial(measure_in_full, estimator, condition)
        for calls, conditions in [(estimators.LINEAR, LINEAR), (estimators.NONLINEAR, NONLINEAR)]
        for condition in conditions
        for estimator in calls
    },
    **{
        (estimator.name, condition.name): partial(measure, estimator, condition, SLOW_RUNS)
        for estimator, condition in estimators.SELECTED
    },
    **{
        (f"{case.label}, {method}", case.condition): partial(measure_case, case, method, SLOW_RUNS)
        for case in CASES
        for method in case.methods
    },
}
"""How to measure each scenario, by the names of its estimator and its condition."""


def scenario(folder, key):
    """Measure a scenario, unless the folder already has its figures."""
    estimator, condition = key
    path = folder / f"{condition} - {estimator.replace(':', '')}.parquet"
    if not path.exists():
        print(path.stem, file=sys.stderr, flush=True)
        SCENARIOS[key]().write_parquet(path)
    return pl.read_parquet(path)


def results(jobs, folder=None, kept=()):
    """Yield the rows that are kept, and then those of every other scenario, measured in so many processes."""
    yield from (row for row in kept if (row["estimator"], row["condition"]) in SCENARIOS)
    done = {(row["estimator"], row["condition"]) for row in kept}
    os.environ.update(OPENBLAS_NUM_THREADS="1", POLARS_MAX_THREADS="1")
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as temporary, ProcessPoolExecutor(jobs, spawn) as pool:
        folder = folder or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        for figures in pool.map(partial(scenario, folder), [key for key in SCENARIOS if key not in done]):
            yield from figures.to_dicts()
