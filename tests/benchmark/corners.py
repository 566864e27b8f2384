"""Time the calls that could be slow, each beside the plain fit of its family, at a usual size and at ten times that.

A corner is a function of some data and a size, which prepares a call. The size is a count of levels, groups or the
like. If a corner has none, the rows grow instead.
"""

import time
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import polars as pl

import polars_mecor as pm
from tests.benchmark.data import SURVIVAL, outcomes
from tests.benchmark.timing import line, shown

ROWS = 20_000
OUTCOMES = {"gaussian": "y", "binomial": "ill", "cox": SURVIVAL}
STUDY, REPLICATES = pm.Validation("w", "x"), pm.Replicates(["w", "w2"])
ROW = pl.col("row")


class Corner(NamedTuple):
    work: str
    """Its description, with {} for the size."""
    prepare: Callable
    size: int | None = None
    """The larger of its two sizes."""
    family: str = "gaussian"
    rows: int = ROWS


@cache
def data(n):
    return outcomes(n, n_covariates=1).with_columns(row=pl.int_range(n).shuffle(0))


def key(count):
    return (ROW % count).alias("key")


def level(count):
    return pl.format("level {}", ROW % count).alias("level")


def fit(frame, *terms, family="gaussian", method="standard", **options):
    predictors = [*(terms or [STUDY]), "z0"]
    return partial(pm.fit, frame, OUTCOMES[family], predictors, family=family, method=method, seed=1, **options)


def studies(count):
    """Unrelated covariates, validated in the same rows."""
    truths = [pl.col("y").shuffle(j) for j in range(count)]
    return [
        pm.Validation(
            (truth + pl.col("z0").shuffle(count + j)).alias(f"w_{j}"),
            pl.when(pl.col("x").is_not_null()).then(truth).alias(f"x_{j}"),
        )
        for j, truth in enumerate(truths)
    ]


def shares(frame, n_classes, external=False, **options):
    """A label is right in four rows of five, and is checked in one of ten."""
    label = pl.when(pl.col("z0") < 0.84).then(level(n_classes)).otherwise(level(n_classes).shuffle(1))
    frame = frame.with_columns(label=label, truth=pl.when(pl.col("x").is_not_null()).then(level(n_classes)))
    if external:
        return partial(pm.shares, frame.drop("truth"), pm.External("label", "truth", frame.drop_nulls("truth")))
    return partial(pm.shares, frame, pm.Validation("label", "truth"), **options)


def of_method(method, name):
    def within(frame, n):
        return fit(frame, pm.Validation("w", "x", within=key(n)), method=method)

    return [
        Corner(f"`{name}`, {{}} levels", lambda frame, n: fit(frame, STUDY, level(n), method=method), 150),
        Corner(f"`{name}`, {{}} cells of `within=`", within, 200),
        Corner(f"`{name}`, {{}} studies", lambda frame, n: fit(frame, *studies(n), method=method), 10),
    ]


def by_groups(family, name):
    def grouped(frame, n):
        return fit(frame, family=family, method="debias", by=key(n))

    return Corner(f"{name} `debias`, {{}} groups", grouped, 200, family)


def two_fixed_effects(frame, n):
    return partial(pm.regcal, frame.with_columns(key(n), unit=ROW // 7), "y ~ Validation(w, x) | unit + key")


def matched(frame, n):
    return fit(frame, family="binomial", strata=ROW // n)


def simulated(frame, n):
    return fit(frame, REPLICATES, family="binomial", method="simex", n_sim=n)


def bootstrap(frame, n, **options):
    return fit(frame, inference="bootstrap", n_boot=n, **options)


def grid(n):
    return pm.AssumedVariance("w", [0.5 * (j + 1) / n for j in range(n)])


def with_unused_columns(frame):
    return frame.with_columns(pl.col("y").alias(f"unused {j}") for j in range(100)).to_pandas()


def predictions(frame):
    return partial(bootstrap(frame, 199)().predict, frame.select("z0", x="w"))


CORNERS = [
    *of_method("standard", "regcal"),
    *of_method("debias", "debias"),
    *of_method("mle", "mle"),
    by_groups("gaussian", "Linear"),
    by_groups("binomial", "Logistic"),
    by_groups("cox", "Cox"),
    Corner("A study times {} levels", lambda frame, n: fit(frame, STUDY * level(n)), 20),
    Corner("50 levels, {} clusters", lambda frame, n: fit(frame, STUDY, level(50), cluster=ROW * n // ROWS), 1000),
    Corner("A second fixed effect of {} levels", two_fixed_effects, 150),
    Corner("5,000 rows in matched sets of {}", matched, 50, "binomial", 5000),
    Corner("Logistic SIMEX, `n_sim={}`", simulated, 100, "binomial"),
    Corner("`mle`, {} draws", partial(bootstrap, method="mle"), 100),
    Corner("Cox, {} draws", partial(bootstrap, family="cox"), 200, "cox"),
    Corner("`mle`, {} assumed variances", lambda frame, n: fit(frame, grid(n), method="mle"), 50),
    Corner("Shares of {} classes", shares, 1000),
    Corner("Shares of {} classes, `External`", partial(shares, external=True), 50),
    Corner("{} `Partitions`", lambda frame, n: fit(pm.Partitions(frame.iter_slices(ROWS // n))), 200),
    Corner("Shares, {} rows in clusters of 5", lambda frame: shares(frame, 5, cluster=ROW // 5)),
    Corner("Two-way clusters, {} rows", lambda frame: fit(frame, cluster=[key(50), (ROW // 7 % 40).alias("other")])),
    Corner("Survey strata, {} rows", lambda frame: fit(frame, survey_strata=key(20))),
    Corner("Fixed effects, {} rows", lambda frame: fit(frame, strata=ROW // 5)),
    Corner("Default `fit`, {} rows", lambda frame: partial(pm.fit, frame, "y", [STUDY, "z0"])),
    Corner("A formula, {} rows", lambda frame: partial(pm.fit, frame, "y ~ Validation(w, x) + z0", method="standard")),
    Corner("A lazy filter, {} rows", lambda frame: fit(frame.lazy().filter(ROW > 0))),
    Corner("pandas with 100 unused columns, {} rows", lambda frame: fit(with_unused_columns(frame))),
    Corner("`predict` after 199 draws, {} rows", predictions),
]


def side_by_side(*calls, rounds=4):
    """The least processor time of each call, when they take turns."""

    def once(call):
        start = time.process_time()
        call()
        return time.process_time() - start

    return map(min, zip(*([once(call) for call in calls] for _ in range(rounds)), strict=True))


def corners(_):
    for work, prepare, size, family, rows in CORNERS:
        if size:
            smaller, larger = (prepare(data(rows), n) for n in (size // 10, size))
        else:
            smaller, larger, rows = prepare(data(rows)), prepare(data(10 * rows)), 10 * rows
        tenth, whole, plain = side_by_side(smaller, larger, fit(data(rows), family=family))
        ratio = f"{whole / plain:.1f}× as long, and {whole / tenth:.1f}× a tenth of the size"
        line(work.format(f"{size or rows:,}"), shown(whole), f"plain fit, {shown(plain)}", ratio)
