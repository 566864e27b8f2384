"""Data, calls and comparisons that many tests share."""

import warnings
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm
from polars_mecor import support
from polars_mecor.contract import Method
from polars_mecor.families.family import Family
from polars_mecor.fitting.held import HeldFitter
from polars_mecor.methods.simex import simulation as simex_draws

ROOT = Path(__file__).parent.parent
REFERENCE = Path(__file__).parent / "reference"
FIGURES = ["estimate", "std_error", "conf_low", "conf_high", "naive_estimate", "naive_std_error"]


def people(n=400, seed=0):
    """A cohort with a column for every kind of study and family. People have one to three replicates."""
    rng = np.random.default_rng(seed)
    z, arm = rng.normal(size=n), rng.integers(2, size=n)
    x = 0.4 * z + rng.normal(size=n)
    u = 0.3 * x + rng.normal(size=n)
    y = 1 + 0.6 * x + 0.5 * z + 0.5 * arm + rng.normal(size=n)
    chance, time, censored = rng.random(n), rng.exponential(np.exp(-0.4 * x)), rng.uniform(0, 2, n)

    def noisy(true, share=1.0, sd=0.6):
        return pl.Series(np.where(chance < share, true + rng.normal(0, sd, n), np.nan), nan_to_null=True)

    return pl.DataFrame(
        {
            "y": y,
            "z": z,
            "arm": arm,
            "site": rng.choice(["east", "north", "south"], n),
            "x": noisy(x, 0.5, 0),
            "s": 1 + 0.8 * noisy(x),
            "w": noisy(x),
            "w2": noisy(x, 0.7),
            "w3": noisy(x, 0.5),
            "u": noisy(u, 0.5, 0),
            "v": noisy(u),
            "v2": noisy(u, 0.6),
            "w_variance": rng.uniform(0.2, 0.5, n),
            "q": 2 + 0.7 * noisy(y),
            "y_ref": noisy(y, 0.5, 0),
            "y1": noisy(y, 0.5),
            "y2": noisy(y, 0.5),
            "ill": rng.random(n) < 1 / (1 + np.exp(0.3 - 0.6 * x)),
            "visits": rng.poisson(np.exp(0.3 * x)),
            "years": rng.uniform(0.5, 2, n),
            "time": np.minimum(time, censored).round(2),
            "died": time <= censored,
            "weight": rng.uniform(0.5, 3, n),
            "clinic": rng.integers(25, size=n),
            "half": rng.choice(["a", "b"], n),
            "high": (x > 0) ^ (rng.random(n) < 0.05),
        }
    )


def in_sets(frame):
    """The same people in matched sets of three. A set has one weight, clinic and half, and a case and a control."""
    place = pl.int_range(pl.len()) % 3
    alike = pl.col("ill").n_unique().over("set") == 1
    return (
        frame[: frame.height // 3 * 3]
        .with_columns(set=pl.int_range(pl.len()) // 3)
        .with_columns(
            pl.col("weight", "clinic", "half").first().over("set"), ill=pl.col("ill") ^ (alike & (place == 0))
        )
    )


PEOPLE, OTHERS = people(), people(240, seed=1).drop_nulls("x")
SETS = in_sets(PEOPLE)
VALIDATION, REPLICATES = pm.Validation("s", "x"), pm.Replicates(["w", "w2", "w3"])
CALIBRATION, SURVIVAL = pm.Calibration("s", ["w2", "w3"]), pm.Survival("time", "died")
TWO_REPLICATED = [REPLICATES, "z", pm.Replicates(["v", "v2"])]
ACCURATE = {"sensitivity": 0.95, "specificity": 0.95}
ACCURACY = pm.AssumedAccuracy("high", **ACCURATE)
MATCHED, SIMULATED = {"family": "binomial", "strata": "set"}, {"method": "simex", "n_sim": 2, "seed": 0}
CHANCE = pl.when("ill").then(0.7).otherwise(0.4)
BY_ARM = {"Intercept": 2, "q": 0.7, "arm": 0.1, "q:arm": 0.05}


def call(outcome, predictors, **options):
    return {"outcome": outcome, "predictors": predictors, "method": "standard", **options}


fit_standard = partial(pm.fit, method="standard")
"""`fit`, which gives the textbook estimate unless another method is named."""


LINEAR = {
    "validation": call("y", [VALIDATION, "z", "site"]),
    "validation method": call("y", [VALIDATION, "z"], method="validation"),
    "validation efficient": call("y", [VALIDATION, "z"], method="efficient"),
    "replicates": call("y", [REPLICATES, "z"]),
    "blup": call("y", [REPLICATES, "z"], method="blup"),
    "mle": call("y", [REPLICATES, "z"], method="mle"),
    "simex": call("y", [REPLICATES, "z"], method="simex"),
    "calibration": call("y", ["z", CALIBRATION]),
    "calibration efficient": call("y", [CALIBRATION, "z"], method="efficient"),
    "calibration efficient regcal": call("y", [CALIBRATION, "z"], method="efficient", internal="regcal"),
    "external": call("y", [pm.External("s", "x", OTHERS), "z", "site"]),
    "assumed model": call("y", [pm.AssumedModel("w", {"Intercept": 0, "w": 0.7, "z": 0.1}), "z"]),
    "assumed reliability": call("y", [pm.AssumedVariance("w", reliability=0.75), "z"]),
    "row variances": call("y", [pm.AssumedVariance("w", "w_variance"), "z"]),
    "mixed kinds": call("y", [VALIDATION, "z", pm.AssumedVariance("v", 0.36)]),
    "two blup": call("y", TWO_REPLICATED, method="blup"),
    "two simex": call("y", TWO_REPLICATED, method="simex"),
    "simex rational": call("y", [REPLICATES, "z"], method="simex", extrapolant="rational"),
    "chances": call("y", [pm.Validation("s", "x", probability=CHANCE), "z"]),
    "cells": call("y", [pm.Calibration("s", ["w2", "w3"], within=["ill", "arm"]), "z"]),
    "auxiliary": call("y", [pm.Validation("s", "x", auxiliary=["v", "site"]), "z"]),
    "interaction": call("y ~ MeasError(s, reference=x) * z", None),
    "interaction assumed": call("y ~ AssumedVariance(w, 0.3) * site", None),
    "outcome cells": call(pm.Calibration("q", ["y1", "y2"], within="ill"), ["arm", "z"]),
    "outcome": call(pm.Validation("q", "y_ref"), ["arm", "z"]),
    "outcome efficient": call(pm.Validation("q", "y_ref"), ["arm", "z"], method="efficient"),
    "outcome calibration": call(pm.Calibration("q", ["y1", "y2"]), ["arm", "z"]),
    "outcome external": call(pm.External("q", "y_ref", OTHERS), ["arm", "z"]),
    "differential": call(pm.Validation("q", "y_ref", differential="arm"), "arm"),
    "differential calibration": call(pm.Calibration("q", ["y1", "y2"], differential="arm"), "arm", method="efficient"),
    "differential assumed": call(pm.AssumedModel("q", BY_ARM, differential="arm"), "arm"),
}
NONLINEAR = {
    "logistic": call("ill", [VALIDATION, "z"], family="binomial"),
    "logistic blup": call("ill", [REPLICATES, "z"], family="binomial", method="blup"),
    "poisson validation": call("visits", [VALIDATION, "z"], family="poisson", method="validation", offset="years"),
    "cox": call(SURVIVAL, [REPLICATES, "z", "site"], family="cox"),
    "cox strata blup": call(SURVIVAL, [REPLICATES, "z"], family="cox", method="blup", strata="site"),
    "cox strata chances": call(
        SURVIVAL, [pm.Validation("s", "x", probability=CHANCE), "z"], family="cox", strata="site"
    ),
    "logistic interaction": call("ill ~ Validation(s, x, within=ill) * arm + z", None, family="binomial"),
    "cox validation": call(SURVIVAL, [VALIDATION, "z"], family="cox", method="validation", strata="site"),
}
COMMON = LINEAR | NONLINEAR
"""The calls that are quick to resample, and that fit a calibration to `PEOPLE`."""
REFINED = {
    f"refined {name}": each | {"method": "regcal"}
    for name, each in {
        "linear": call("y", [VALIDATION * "z"]),
        "logistic": call("ill", [VALIDATION, "z"], family="binomial"),
        "logistic cells": call("ill ~ Validation(s, x, within=ill) * arm + z", None, family="binomial"),
        "logistic auxiliary": call("ill", [pm.Validation("s", "x", auxiliary="v"), "z"], family="binomial"),
        "logistic replicates": call("ill", TWO_REPLICATED, family="binomial"),
        "logistic mixed kinds": call("ill", [VALIDATION, "z", pm.AssumedVariance("v", 0.36)], family="binomial"),
        "poisson calibration": call("visits", [CALIBRATION, "z"], family="poisson", offset="years"),
        "poisson external": call("visits", [pm.External("s", "x", OTHERS), "z"], family="poisson"),
        "poisson row variances": call("visits", [pm.AssumedVariance("w", "w_variance"), "z"], family="poisson"),
        "cox": call(SURVIVAL, [pm.Validation("s", "x", probability=CHANCE), "z"], family="cox"),
        "cox strata replicates": call(SURVIVAL, [REPLICATES, "z"], family="cox", strata="site"),
        "cox assumed": call(SURVIVAL, [pm.AssumedVariance("w", reliability=0.75), "z"], family="cox"),
        "matched": call("ill", [VALIDATION, "z"], **MATCHED),
        "matched replicates": call("ill", [REPLICATES, "z"], **MATCHED),
    }.items()
}
"""The refinements of `regcal`. In a test whose name has one of these, `conftest.py` has them always used."""
CALLS = (
    COMMON
    | REFINED
    | {
        "poisson": call("visits", [VALIDATION, "z"], family="poisson"),
        "poisson blup": call("visits", [REPLICATES, "z"], family="poisson", method="blup"),
        "logistic validation": call("ill", [VALIDATION, "z"], family="binomial", method="validation"),
        "matched": call("ill", [VALIDATION, "z"], **MATCHED),
        "matched validation": call("ill", [VALIDATION, "z"], **MATCHED, method="validation"),
        "matched blup": call("ill", [REPLICATES, "z"], **MATCHED, method="blup"),
        "debias": call("y", [VALIDATION, "z"], method="debias"),
        "logistic debias": call("ill", [VALIDATION, "z"], family="binomial", method="debias"),
        "poisson debias": call("visits", [VALIDATION, "z"], family="poisson", method="debias"),
        "cox debias": call(SURVIVAL, [VALIDATION, "z"], family="cox", method="debias"),
        "validation mle": call("y", [VALIDATION, "z"], method="mle"),
        "logistic mle": call("ill", [REPLICATES, "z"], family="binomial", method="mle"),
        "poisson mle": call("visits", [VALIDATION, "z"], family="poisson", method="mle"),
        "cox mle": call(SURVIVAL, [VALIDATION, "z"], family="cox", method="mle"),
        "accuracy": call("y", [ACCURACY, "z"], method="mle"),
        "logistic accuracy": call("ill", [ACCURACY, "z"], family="binomial", method="mle"),
        "poisson accuracy": call("visits", [ACCURACY, "z"], family="poisson", method="mle"),
        "cox accuracy": call(SURVIVAL, [ACCURACY, "z"], family="cox", method="mle"),
        "outcome accuracy": call(pm.AssumedAccuracy("ill", **ACCURATE), ["w", "z"], family="binomial", method="mle"),
        "logistic simex": call("ill", [REPLICATES, "z"], family="binomial", **SIMULATED),
        "poisson simex": call("visits", [REPLICATES, "z"], family="poisson", **SIMULATED),
        "cox simex": call(SURVIVAL, [REPLICATES, "z"], family="cox", **SIMULATED),
        "matched simex": call("ill", [REPLICATES, "z"], **MATCHED, **SIMULATED),
    }
)
"""At least one for each method in each family that it supports."""
SELECTED = [
    "chances",
    "cells",
    "outcome cells",
    "cox strata chances",
    "logistic interaction",
    "refined logistic cells",
    "refined cox",
]
"""The calls with probability= or within=, which refuse the delta method."""


class Declared(NamedTuple):
    method: Method
    family: Family

    @property
    def deletes_clusters(self):
        """The others are too slow to fit again, so they sum each cluster's scores."""
        return not self.method.costly


class Chosen(Exception):
    """Ends a call as soon as it is matched to a method and a family."""


@cache
def declared(name):
    """The `Method` and the `Family` that serve a call."""
    choose = support.choose

    def stop(*arguments):
        raise Chosen(*choose(*arguments))

    with mock.patch.object(support, "choose", stop), pytest.raises(Chosen) as chosen:
        pm.fit(SETS, **CALLS[name])
    return Declared(*chosen.value.args)


def one_call_each():
    """The name of a call for each method in each of its families."""
    return list({declared(name): name for name in reversed(CALLS)}.values())[::-1]


def data_for(name):
    return SETS if declared(name).family.matched else PEOPLE


def unit_of(name):
    """What numbers a call's independent units."""
    return pl.col("set") if declared(name).family.matched else pl.int_range(pl.len())


def tidy(data, name, **options):
    """Among hundreds of fits some are warned of their assumptions by chance. Those warnings have their own tests."""
    with ignoring(pm.AssumptionWarning, pm.NonRandomSubsetWarning):
        return pm.fit(data, **CALLS[name] | options).tidy()


def tidy_half(data, name, half, **options):
    """The fit to one half alone, of the data and of any external data."""

    def own(study):
        return replace(study, data=study.data.filter(half=half)) if isinstance(study, pm.External) else study

    outcome, predictors = CALLS[name]["outcome"], CALLS[name]["predictors"]
    predictors = list(map(own, predictors)) if isinstance(predictors, list) else predictors
    return tidy(data.filter(half=half), name, outcome=own(outcome), predictors=predictors, **options)


def same(got, expected, tolerance=1e-9, columns=FIGURES):
    assert got["term"].to_list() == expected["term"].to_list()
    np.testing.assert_allclose(
        got.select(columns).to_numpy(), expected.select(columns).to_numpy(), rtol=tolerance, atol=tolerance / 100
    )


@contextmanager
def ignoring(*categories):
    with warnings.catch_warnings():
        for category in categories:
            warnings.simplefilter("ignore", category)
        yield


def least_squares(response, *terms, weight=None):
    """Coefficients and their classical covariance, on the rows with a response."""
    design = np.column_stack([np.ones(len(response)), *terms])
    seen = ~np.isnan(response)
    root = np.sqrt(np.ones(len(response)) if weight is None else weight)[seen]
    design, response = design[seen] * root[:, None], response[seen] * root
    coefficients = np.linalg.lstsq(design, response)[0]
    variance = ((response - design @ coefficients) ** 2).sum() / (len(response) - design.shape[1])
    return coefficients, variance * np.linalg.inv(design.T @ design)


def arrays(frame, names):
    return [frame[name].cast(pl.Float64).to_numpy() for name in names.split()]


def jackknife(estimates):
    estimates = np.asarray(estimates)
    return np.sqrt((len(estimates) - 1) * estimates.var(axis=0))


@contextmanager
def noise_kept_by_each_person():
    """Make simulated SIMEX a function of the rows alone: a person of `PEOPLE` gets the same noise in any fit.

    People are known by their `z`, and there is one pair of draws. Other methods are not affected.
    """
    known, noise = np.sort(PEOPLE["z"]), simex_draws._noise
    draws = np.random.default_rng(0).standard_normal(len(known))
    members, found = HeldFitter.members, {}

    def noting_who(fitter, inputs):
        for member in members(fitter, inputs):
            found.update(inputs=inputs, member=member)
            yield member

    def standard_normal(shape):
        inputs, (group, rows, _) = found["inputs"], found["member"]
        entry = inputs.model.terms.index("z")
        return draws[known.searchsorted(rows.z[entry] + inputs.totals.origin[group, entry] - 1e-9)].reshape(shape)

    generator = SimpleNamespace(standard_normal=standard_normal)
    with (
        mock.patch.object(HeldFitter, "members", noting_who),
        mock.patch.object(simex_draws, "_noise", lambda *arguments: noise(*arguments[:-1], generator)),
    ):
        yield
