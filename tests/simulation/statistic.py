"""Coverage of `statistic` from about 100 validated rows, however they were drawn. It should be at least 89%.

Each run is a group of `by=`.
"""

import warnings
from functools import partial

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri

import polars_mecor as pm

ROWS = 2000
DRAWS = 200
RARE = 1.2
"""A row is a case if its x is above this."""
TRUTH = {"mean": 0.0, "skewed": np.exp(0.5), "median": 0.0, "correlation": 0.6, "rating": 1.0, "share": ndtr(-RARE)}
CUTS = ndtri([0.1, 0.54, 0.8, 0.95])
"""Cuts x into five ratings, whose median is nearly the next one up."""


def summarise(rows, weights):
    x, z, rating, case = (rows.get_column(name).to_numpy() for name in ("x", "z", "rating", "case"))
    share, order = weights / weights.sum(), x.argsort()
    mean = share @ x
    dx, dz = x - mean, z - share @ z
    return {
        "mean": mean,
        "skewed": share @ np.exp(x),
        "median": x[order[share[order].cumsum().searchsorted(0.5)]],
        "correlation": share @ (dx * dz) / np.sqrt((share @ dx**2) * (share @ dz**2)),
        "rating": np.bincount(rating.astype(int), share).cumsum().searchsorted(0.5),
        "share": share @ case,
    }


def people(rng, size=1, alike=0.0):
    """A share `alike` of each variance is between clusters of this size. One case in eight is missed."""
    cluster = np.arange(ROWS) // size

    def normal():
        return np.sqrt(alike) * rng.normal(size=ROWS)[cluster] + np.sqrt(1 - alike) * rng.normal(size=ROWS)

    z = normal()
    x = 0.6 * z + 0.8 * normal()
    w = 0.3 + x + 0.5 * normal()
    columns = {"x": x, "z": z, "w": w, "rating": CUTS.searchsorted(x), "said": CUTS.searchsorted(w), "case": x > RARE}
    return pl.DataFrame(columns | {"coded": (x > RARE) & (rng.random(ROWS) > 1 / 8), "cluster": cluster})


def first(rng, among, n):
    """Mark n rows at random, of those that `among` marks."""
    return np.isin(np.arange(ROWS), rng.choice(np.flatnonzero(among), n, replace=False))


def at_random(rng, n=100):
    return people(rng), first(rng, np.ones(ROWS), n), {}, {}


def chances(rng):
    frame = people(rng).with_columns(chance=pl.when(pl.col("w") > 1).then(0.11).otherwise(0.028))
    return frame, rng.random(ROWS) < frame["chance"].to_numpy(), {"probability": "chance"}, {}


def cells(rng, n_cells):
    frame = people(rng)
    cell = (frame["w"] > 1).to_numpy() * 1 if n_cells == 2 else frame["w"].arg_sort().arg_sort() * n_cells // ROWS
    drawn = sum(first(rng, cell == j, 100 // n_cells) for j in range(n_cells)) > 0
    return frame.with_columns(cell=cell), drawn, {"within": "cell"}, {}


def survey(rng):
    """Those with a high z were three times as likely to be surveyed."""
    frame = pl.concat([people(rng), people(rng)]).with_columns(weight=pl.when(pl.col("z") > 0).then(1).otherwise(3))
    frame = frame.filter(rng.random(2 * ROWS) * frame["weight"].to_numpy() < 1).head(ROWS)
    return frame, first(rng, np.ones(ROWS), 100), {}, {"weights": "weight"}


def clusters(rng, size, n_clusters=None, each=None):
    """Draw 100 rows from the first so many clusters, or a set number from `each`."""
    frame, place = people(rng, size, alike=0.4), np.arange(ROWS)
    drawn = place % size < each if each else first(rng, place < size * (n_clusters or ROWS), 100)
    return frame, drawn, {}, {"cluster": "cluster"}


SCENARIOS = {
    "At random": at_random,
    "Unequal chances": chances,
    "Two cells, at unequal rates": partial(cells, n_cells=2),
    "25 cells, four rows of each": partial(cells, n_cells=25),
    "Sampling weights": survey,
    "Clusters of 4, 25 of them whole": partial(clusters, size=4, n_clusters=25),
    "Clusters of 4, rows at random": partial(clusters, size=4),
    "Clusters of 50, rows at random": partial(clusters, size=50),
    "Clusters of 40, two rows of each": partial(clusters, size=40, each=2),
    "Clusters of 20, rows from 25 of them": partial(clusters, size=20, n_clusters=25),
    "1,000 at random": partial(at_random, n=1000),
}


def measure(name, runs):
    """Give each statistic's coverage in percent, where no interval is a miss, and its standard error over the true."""
    rng, frames = np.random.default_rng(0), []
    for run in range(runs):
        frame, drawn, design, options = SCENARIOS[name](rng)
        frames.append(frame.with_columns(pl.when(pl.Series(drawn)).then(pl.col("x", "rating", "case")), run=run))
    studies = [pm.Validation("w", "x", **design), pm.Validation("said", "rating"), pm.Validation("coded", "case")]
    with warnings.catch_warnings(action="ignore", category=pm.MecorWarning):
        found = pm.statistic(pl.concat(frames), summarise, [*studies, "z"], by="run", n_boot=DRAWS, seed=0, **options)
    truth = pl.col("term").replace_strict(TRUTH, return_dtype=pl.Float64)
    return found.group_by("term", maintain_order=True).agg(
        coverage=100 * truth.is_between("conf_low", "conf_high").fill_null(False).mean(),
        std_error_ratio=((pl.col("std_error") ** 2).mean() / ((pl.col("estimate") - truth) ** 2).mean()).sqrt(),
    )


def results(runs=300):
    for name in SCENARIOS:
        for row in measure(name, runs).iter_rows(named=True):
            yield {"design": name, "runs": runs} | row
