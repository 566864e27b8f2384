"""Coverage and bias of `shares` with many classes: from a subset with unequal chances, and from a labelled set.

Each run is a group of `by=`. Each class should be covered in at least 92% of runs.
"""

import warnings
from functools import partial

import numpy as np
import polars as pl

import polars_mecor as pm

RUNS_AT_ONCE = 100


def unequal(rng, runs, n_classes, given, rows=5000):
    """Unsure rows are mostly of class 0, whatever their label, and are drawn 40 times as often as the others.

    What is `given` is every row's chance, only the validated rows' chances, or the weights of a survey.
    """
    n = runs * rows
    label, unsure = rng.integers(0, n_classes, n), rng.random(n) < (40 * 15 / 685 if given == "weights" else 0.15)
    truth = np.where(rng.random(n) < np.where(unsure, 0.6, 0.03), 0, label)
    chance = np.where(unsure, 0.4, 0.01)
    drawn = rng.random(n) < (0.07 if given == "weights" else chance)
    frame = pl.DataFrame({"run": np.arange(n) // rows, "label": label, "truth": truth, "chance": chance})
    frame = frame.with_columns(pl.when(pl.Series(drawn)).then(pl.col("truth", *["chance"] * (given == "validated"))))
    wrong = 0.15 * 0.6 + 0.85 * 0.03
    shares = (1 - wrong) / n_classes + wrong * (np.arange(n_classes) == 0)
    if given == "weights":
        return frame, pm.Validation("label", "truth"), {"weights": 1 / pl.col("chance")}, shares
    return frame, pm.Validation("label", "truth", probability="chance"), {}, shares


def labelled_set(rng, runs, n_classes, each, right=0.8, rows=2000, design=None):
    """The accuracy is estimated afresh in each run, from `each` rows of each class. Shares fall off geometrically."""
    errors = np.random.default_rng(1).dirichlet(np.full(n_classes, 0.5), n_classes)
    confusion = (right * np.eye(n_classes) + (1 - right) * errors).cumsum(axis=1)
    shares = np.geomspace(1, 0.03, n_classes) / np.geomspace(1, 0.03, n_classes).sum()

    def labels(truth):
        return (rng.random((len(truth), 1)) > confusion[truth]).sum(axis=1)

    n, place = runs * rows, np.arange(runs * n_classes * each)
    known = pl.DataFrame({"run": place // (n_classes * each), "truth": place % n_classes})
    truth = rng.choice(n_classes, n, p=None if design == "weights" else shares)
    label, columns = labels(truth), {}
    if design == "weights":
        columns["weights"] = shares[truth] * rng.lognormal(0, 0.7, n)
    if design == "cluster":
        columns["cluster"] = np.arange(n) // 40
        label = np.where(rng.random(n) < 0.6, label[columns["cluster"] * 40], label)
    frame = pl.DataFrame({"run": np.arange(n) // rows, "label": label, **columns})
    study = pm.External("label", "truth", known.with_columns(label=labels(place % n_classes)))
    return frame, study, {name: name for name in columns}, shares


SCENARIOS = {
    "10 classes, unequal chances": partial(unequal, n_classes=10, given="all"),
    "40 classes, unequal chances": partial(unequal, n_classes=40, given="all"),
    "40 classes, chances known only if validated": partial(unequal, n_classes=40, given="validated"),
    "40 classes, unequal weights": partial(unequal, n_classes=40, given="weights"),
    "External, 3 classes, 20 of each": partial(labelled_set, n_classes=3, each=20),
    "External, 5 classes, 50 of each": partial(labelled_set, n_classes=5, each=50),
    "External, 5 classes, 200 of each": partial(labelled_set, n_classes=5, each=200),
    "External, 5 classes, 50 of each, 97% right": partial(labelled_set, n_classes=5, each=50, right=0.97),
    "External, 5 classes, 50 of each, 50% right": partial(labelled_set, n_classes=5, each=50, right=0.5),
    "External, 5 classes, 200 of each, 40 rows": partial(labelled_set, n_classes=5, each=200, rows=40),
    "External, 5 classes, 200 of each, weights": partial(labelled_set, n_classes=5, each=200, design="weights"),
    "External, 5 classes, 200 of each, 50 clusters": partial(labelled_set, n_classes=5, each=200, design="cluster"),
    "External, 20 classes, 30 of each": partial(labelled_set, n_classes=20, each=30),
}


def measure(name, runs):
    """Each class's coverage in percent and its bias, the intervals' mean width, and the percentage warned of."""
    rng, fits = np.random.default_rng(0), []
    for start in range(0, runs, RUNS_AT_ONCE):
        frame, study, options, truth = SCENARIOS[name](rng, min(RUNS_AT_ONCE, runs - start))
        with warnings.catch_warnings(action="ignore", category=pm.MecorWarning):
            fits.append(pm.fit(frame, study, method="shares", by="run", **options))
    found = pl.concat(fit.tidy() for fit in fits)
    value, low, high = (found[each].to_numpy().reshape(runs, -1) for each in ("estimate", "conf_low", "conf_high"))
    warned = sum(fit.warnings()["run"].n_unique() for fit in fits)
    coverage = 100 * ((low <= truth) & (truth <= high)).mean(axis=0)
    return coverage, value.mean(axis=0) - truth, (high - low).mean(), 100 * warned / runs


def results(runs=1000):
    for name in SCENARIOS:
        coverage, bias, width, warned = measure(name, runs)
        row = {"design": name, "runs": runs, "worst": coverage.min(), "best": coverage.max()}
        yield row | {"largest_bias": abs(bias).max(), "mean_width": width, "warned": warned}
