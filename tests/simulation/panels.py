"""Coverage with fixed effects or many small levels, in designs where rows differ in how much error they keep."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import polars as pl

import polars_mecor as pm

SLOPE = 0.5


def frame(rng, runs, rows, size, **columns):
    """Stack some studies of units whose effects confound the exposure. `size` is a unit's rows, or each row's unit."""
    run, row = np.divmod(np.arange(runs * rows), rows)
    unit = row // size if np.isscalar(size) else size[row]
    effect, change = rng.normal(size=(2, runs * rows))
    effect = effect[run * rows + unit]
    x = effect + columns.pop("change", change)
    y = SLOPE * x + effect + columns.pop("shock", 0) + 0.5 * rng.normal(size=len(x))
    w, again = x + np.sqrt(columns.get("v", 0.25)) * rng.normal(size=(2, len(x)))
    seen = np.where(columns.pop("seen", True), 1, np.nan)
    w = w + columns.pop("shared_error", 0)
    columns |= {"run": run, "unit": unit, "y": y, "w": w, "w2": again * seen, "x": x * seen}
    return pl.DataFrame(columns, nan_to_null=True)


def one_wave(rng, runs, units=1100):
    """The exposure is a random walk, and the subset is the third of five waves."""
    wave = np.arange(runs * units * 5) % 5
    change = 0.5 * rng.normal(size=(runs * units, 5)).cumsum(axis=1).ravel()
    return frame(rng, runs, units * 5, 5, change=change, wave=wave, seen=wave == 2)


def biased_in_one_wave(rng, runs):
    """The substitute is on another scale, and has a bias in each unit. The subset has two unbiased readings too."""
    data = one_wave(rng, runs)
    bias, error = rng.normal(size=len(data) // 5).repeat(5), rng.normal(size=len(data))
    return data.with_columns(w=1 + 0.7 * pl.col("w") + 0.3 * pl.Series(bias), w3=pl.col("x") + 0.5 * pl.Series(error))


def retested(rng, runs):
    """Only high readings are repeated."""
    return frame(rng, runs, 3300, 3).with_columns(pl.when(pl.col("w") > 0).then("w2"))


def uneven(rng, runs, copies=120):
    """Units of 1, 2 and 8 rows. The small ones are measured worse, repeated more, and weigh more."""
    sizes = np.tile([1, 1, 2, 8], copies)
    unit = np.repeat(np.arange(len(sizes)), sizes)
    small = np.tile(sizes[unit] < 8, runs)
    weight = (1 + small) * rng.uniform(0.3, 1.7, len(small))
    return frame(
        rng, runs, len(unit), unit, v=np.where(small, 1, 0.25), weight=weight, seen=rng.random(len(small)) < 0.4
    )


def small_levels(rng, runs):
    """Half of the people have a second reading."""
    return frame(rng, runs, 240, 4, seen=rng.random(runs * 240) < 0.5)


def siblings(rng, runs, school_effect=0.0, rows=1200, schools=60):
    """Pairs of siblings go to different schools, which may move both the exposure and the outcome."""
    school = rng.integers(0, schools, runs * rows)
    on_x, on_y = (
        school_effect * rng.normal(size=(2, runs * schools))[:, np.arange(runs * rows) // rows * schools + school]
    )
    change = on_x + rng.normal(size=len(school))
    return frame(rng, runs, rows, 2, school=school, change=change, shock=on_y, seen=rng.random(len(school)) < 0.4)


def documents(rng, runs, outlets=200):
    """Outlets have three documents of six rows, which share some error. A quarter of the documents are checked."""
    document = np.arange(runs * outlets * 18) // 6
    change, error = 0.7 * rng.normal(size=(2, runs * outlets * 3))[:, document]
    seen = (rng.random(runs * outlets * 3) < 0.25)[document]
    change += 0.7 * rng.normal(size=len(document))
    return frame(rng, runs, outlets * 18, 18, document=document, change=change, shared_error=error, seen=seen)


def counties(rng, runs, units=200):
    """Each of a county's two yearly readings is joined to five people."""
    reading = np.arange(runs * units * 10) // 5
    change, error = rng.normal(size=(2, runs * units * 2))[:, reading]
    return frame(rng, runs, units * 10, 10, reading=reading, change=change, shared_error=0.5 * error, v=0.0)


@dataclass(frozen=True)
class Design:
    draw: object
    formula: str
    method: str = "regcal"
    options: dict = field(default_factory=dict)


def schools(rng, runs):
    return siblings(rng, runs, school_effect=0.5)


ASSUMED, REPEATED, VALIDATED = "y ~ AssumedVariance(w, 0.25)", "y ~ Replicates(c(w, w2))", "y ~ Validation(w, x)"
DESIGNS = {
    "one wave, Replicates": Design(one_wave, f"{REPEATED} | unit"),
    "one wave, Replicates, wave effects": Design(one_wave, f"{REPEATED} | unit + wave"),
    "one wave, Validation": Design(one_wave, f"{VALIDATED} | unit"),
    "one wave, Validation, wave effects": Design(one_wave, f"{VALIDATED} | unit + wave"),
    "one wave, a biased substitute, Validation": Design(biased_in_one_wave, f"{VALIDATED} | unit + wave"),
    "one wave, a biased substitute, Calibration": Design(
        biased_in_one_wave, "y ~ Calibration(w, c(w2, w3)) | unit + wave"
    ),
    "high readings repeated": Design(retested, f"{REPEATED} | unit"),
    "a variance for each row": Design(uneven, "y ~ AssumedVariance(w, v) | unit"),
    "a variance for each row, weights": Design(
        uneven, "y ~ AssumedVariance(w, v) | unit", options={"weights": "weight"}
    ),
    "uneven units, Replicates, weights": Design(uneven, f"{REPEATED} | unit", options={"weights": "weight"}),
    "small levels, AssumedVariance": Design(small_levels, f"{ASSUMED} + C(unit)"),
    "small levels, blup": Design(small_levels, f"{REPEATED} + C(unit)", "blup"),
    "small levels, simex": Design(small_levels, f"{REPEATED} + C(unit)", "simex"),
    "clusters cut units, Validation": Design(siblings, f"{VALIDATED} + cluster(school) | unit"),
    "clusters cut units, debias": Design(siblings, f"{VALIDATED} + cluster(school) | unit", "debias"),
    "clusters with effects, AssumedVariance": Design(schools, f"{ASSUMED} + cluster(school) | unit"),
    "clusters with effects, Replicates": Design(schools, f"{REPEATED} + cluster(school) | unit"),
    "clusters with effects, debias": Design(schools, f"{VALIDATED} + cluster(school) | unit", "debias"),
    "whole documents checked, debias": Design(documents, f"{VALIDATED} + cluster(document) | unit", "debias"),
    "one reading for many rows": Design(counties, f"{ASSUMED} + cluster(reading) | unit"),
}


def fit(data, name, **options):
    design = DESIGNS[name]
    if design.method == "blup":
        return pm.regcal(data, design.formula, method="blup", **design.options, **options)
    return getattr(pm, design.method)(data, design.formula, **design.options, **options)


def coverage(name, runs, rng):
    """Give the share of runs whose interval holds the slope, and the mean estimate."""
    with warnings.catch_warnings(action="ignore"):
        slopes = fit(DESIGNS[name].draw(rng, runs), name, by="run").filter(pl.col("term").is_in(["w", "x"]))
    held = (slopes["conf_low"] <= SLOPE) & (slopes["conf_high"] >= SLOPE)
    return held.fill_null(False).mean(), slopes["estimate"].mean()


def results(runs=1000):
    rng = np.random.default_rng(0)
    for name in DESIGNS:
        share, mean = coverage(name, runs, rng)
        yield {"design": name, "runs": runs, "coverage": 100 * share, "bias": 100 * (mean / SLOPE - 1)}
