"""Coverage of `shares`, with weights, clusters, subsets drawn by label, and an accuracy from other rows.

Each run is a group of `by=`, so that one call fits many. Each class should be covered in at least 92% of runs.
"""

import warnings
from functools import partial

import numpy as np
import polars as pl

import polars_mecor as pm

ROWS = 2000
RUNS_AT_ONCE = 250
TRUTH = np.array([0.55, 0.3, 0.12, 0.03])
CLASSES = pl.Enum(["a", "b", "c", "d"])
STUDY = pm.Validation("label", "truth")


def classes(rng, size):
    return rng.choice(len(TRUTH), size, p=TRUTH)


def labelled(rng, truth, error=0.2):
    """Replace some of the true classes by a class drawn with equal chances."""
    return np.where(rng.random(len(truth)) < error, rng.integers(0, len(TRUTH), len(truth)), truth)


def frame(rng, truth, label, chance, **columns):
    """Lay the runs end to end, and keep the true class of each row with its chance."""
    names = CLASSES.categories.cast(CLASSES)
    label = names[label] if isinstance(label, np.ndarray) else label
    rows = pl.DataFrame({"run": np.arange(len(truth)) // ROWS, "truth": names[truth], "label": label, **columns})
    return rows.with_columns(pl.when(pl.Series(rng.random(len(truth)) < chance)).then("truth"))


def at_random(rng, n, size):
    truth = classes(rng, n)
    return frame(rng, truth, labelled(rng, truth), size / ROWS), STUDY, {}, TRUTH


def weighted(rng, n, size):
    """Rare classes are oversampled, and the weights also vary for no reason."""
    drawn = np.array([0.3, 0.3, 0.25, 0.15])
    truth = rng.choice(len(TRUTH), n, p=drawn)
    weight = (TRUTH / drawn)[truth] * rng.lognormal(0, 0.7, n)
    return frame(rng, truth, labelled(rng, truth), size / ROWS, weight=weight), STUDY, {"weights": "weight"}, TRUTH


def clustered(rng, n, rows, alike, validated, whole=True, weights=False):
    """A share `alike` of each cluster's rows are copies of one row, with its class and its label."""
    cluster = np.arange(n) // rows
    own, shared = classes(rng, n), classes(rng, n // rows)
    copied = rng.random(n) < alike
    truth = np.where(copied, shared[cluster], own)
    label = np.where(copied, labelled(rng, shared)[cluster], labelled(rng, own))
    chance = np.arange(n) % ROWS < validated if whole else validated / ROWS
    columns = {"cluster": cluster} | ({"weights": rng.lognormal(0, 0.5, n // rows)[cluster]} if weights else {})
    return frame(rng, truth, label, chance, **columns), STUDY, {name: name for name in columns}, TRUTH


def by_label(rng, n, sizes):
    """So many rows of each label are validated, on average, and the study doesn't say so."""
    truth = classes(rng, n)
    label = labelled(rng, truth)
    chances = np.array(sizes) / (ROWS * np.bincount(label) / n)
    return frame(rng, truth, label, chances[label]), STUDY, {}, TRUTH


def by_doubt(rng, n, keyword):
    """Doubtful rows are wrong more often, and are validated five times as often."""
    truth, doubtful = classes(rng, n), rng.random(n) < 0.2
    chance = np.where(doubtful, 0.25, 0.05)
    rows = frame(rng, truth, labelled(rng, truth, np.where(doubtful, 0.6, 0.08)), chance, drawn=chance)
    return rows, pm.Validation("label", "truth", **{keyword: "drawn"}), {}, TRUTH


def binned(rng, n, size, bins):
    """The substitute is a score that rises with the class, in bins of equal size."""
    truth = classes(rng, n)
    score = truth + rng.normal(0, 0.6, n)
    label = np.searchsorted(np.quantile(score[:50_000], np.arange(1, bins) / bins), score)
    return frame(rng, truth, pl.Series(label), size / ROWS), STUDY, {}, TRUTH


def judged(rng, n, share, n_yes, n_no):
    """A judge's accuracy is estimated afresh in each run, from so many true yeses and noes."""

    def flags(truth):
        return rng.random(len(truth)) < np.where(truth, 0.85, 0.1)

    size = n_yes + n_no
    place = np.arange(n // ROWS * size)
    known = place % size < n_yes
    other = pl.DataFrame({"run": place // size, "truth": known, "label": flags(known)})
    rows = pl.DataFrame({"run": np.arange(n) // ROWS, "label": flags(rng.random(n) < share)})
    return rows, pm.External("label", "truth", other), {}, np.array([1 - share, share])


SCENARIOS = {
    "40 labels at random": partial(at_random, size=40),
    "400 labels at random": partial(at_random, size=400),
    "Weights, 100 labels": partial(weighted, size=100),
    "Weights, 600 labels": partial(weighted, size=600),
    "Clusters of 10, 30 of them validated": partial(clustered, rows=10, alike=0.6, validated=300),
    "Clusters of 10 identical rows, 30 validated": partial(clustered, rows=10, alike=1, validated=300),
    "Clusters of 20, 10 of them validated": partial(clustered, rows=20, alike=0.6, validated=200),
    "40 clusters, 200 labels across them": partial(clustered, rows=50, alike=0.6, validated=200, whole=False),
    "Weighted clusters of 5, 100 validated": partial(clustered, rows=5, alike=0.6, validated=500, weights=True),
    "25 rows of each label": partial(by_label, sizes=[25, 25, 25, 25]),
    "8 rows of the commonest label, 80 of the others": partial(by_label, sizes=[8, 80, 80, 80]),
    "5 rows of one label, 100 of the others": partial(by_label, sizes=[100, 5, 100, 100]),
    "No row of one label": partial(by_label, sizes=[60, 60, 0, 60]),
    "Doubtful rows oversampled, probability=": partial(by_doubt, keyword="probability"),
    "Doubtful rows oversampled, within=": partial(by_doubt, keyword="within"),
    "A score in 5 bins, 200 labels": partial(binned, size=200, bins=5),
    "A score in 30 bins, 200 labels": partial(binned, size=200, bins=30),
    "External, 50 yeses and 50 noes, a share of 30%": partial(judged, share=0.3, n_yes=50, n_no=50),
    "External, 200 yeses and 30 noes, a share of 2%": partial(judged, share=0.02, n_yes=200, n_no=30),
}


def measure(name, runs):
    """Each class's coverage in percent, and the intervals' mean width. A run with no interval counts as a miss."""
    rng, covered, widths = np.random.default_rng(0), [], []
    for start in range(0, runs, RUNS_AT_ONCE):
        rows, study, options, truth = SCENARIOS[name](rng, ROWS * min(RUNS_AT_ONCE, runs - start))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pm.MecorWarning)
            found = pm.shares(rows, study, by="run", **options)
        low, high = (found[limit].to_numpy().reshape(-1, len(truth)) for limit in ("conf_low", "conf_high"))
        covered.append((low <= truth) & (truth <= high))
        widths.append(high - low)
    return 100 * np.concatenate(covered).mean(axis=0), np.nanmean(np.concatenate(widths))


def results(runs=2000):
    for name in SCENARIOS:
        coverage, width = measure(name, runs)
        yield {"design": name, "runs": runs, "worst": coverage.min(), "best": coverage.max(), "mean_width": width}
