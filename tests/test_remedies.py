"""Provoke each message, do what it says, and check that this runs, ends the complaint and finds the truth."""

import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import polars_mecor as pm
from polars_mecor import AssumedVariance, Calibration, External, Replicates, Survival, Validation


def cohort(n=6000):
    """Every true slope is 0.5 unless a comment gives another. `w` and its repeats have an error variance of 0.49."""
    rng = np.random.default_rng(0)
    normal, uniform = partial(rng.normal, size=n), partial(rng.random, n)

    def only(values, known):
        return pl.Series(np.where(known, values, np.nan)).fill_nan(None)

    x, u, a, subset, yes = normal(), normal(), normal(), uniform() < 0.3, uniform() < 0.3
    w, w2, w3 = (x + 0.7 * normal() for _ in range(3))
    y, ill, flag = 0.5 * x + normal(), uniform() < expit(0.5 * x), yes ^ (uniform() < 0.1)
    aide, skewed, gross = x + a, np.exp(0.8 * x), uniform() < 0.004
    joined = rng.uniform(40, 70, n)
    aged = 0.1 * (joined - 55) + 0.7 * x
    wait = 0.001 + rng.exponential(40 * np.exp(-0.5 * aged))
    wear, year = rng.weibull(4, n) * np.exp(-0.125 * x), rng.exponential(np.exp(-0.5 * yes) / 0.3)
    chance, scaled = expit(y - 1), 3 + x
    reading = scaled * (1 + 0.3 * normal())
    columns = {
        **{"row": np.arange(n), "true": x, "x": only(x, subset), "w": w, "w2": w2, "w3": w3, "y": y, "ill": ill},
        **{"z": normal(), "arm": uniform() < 0.5, "u": only(u, subset), "v": u + 0.7 * normal(), "subset": subset},
        **{"y_guess": y + 0.5 * normal(), "y_true": only(y, subset), "leaky": w + 0.5 * y},
        **{"ill_guess": ill ^ (uniform() < 0.1), "ill_true": only(ill, subset), "ill_often": normal() < 1.2 * x},
        **{"yes": yes, "flag": flag, "yes_true": only(yes, subset), "y_of_yes": 0.5 * yes + 0.3 * normal()},
        **{"chance": chance, "x_by_y": only(x, uniform() < chance), "w2_by_w": only(w2, w > 0.5)},
        **{"w2_by_x": only(w2, uniform() < expit(2 * x - 1)), "w3_by_gap": only(w3, abs(w - w2) > 1)},
        **{"x_by_flag": only(x, uniform() < np.where(flag, 0.9, 0.1)), "patched": np.where(subset, x, w)},
        **{"gross": x + 0.05 * normal() + 15 * gross, "x_or_gross": only(x, subset | gross), "extreme": gross},
        **{"aide": aide, "y_aided": y + 0.4 * aide, "noise": normal() + 0.05 * x},
        **{"skewed": only(skewed, subset), "w_skewed": skewed + normal(), "ill_skewed": uniform() < expit(skewed / 2)},
        **{"reading": reading, "variance": (0.3 * reading) ** 2 / 1.09, "count": rng.poisson(np.exp(0.5 * x + a))},
        **{"wear": wear.clip(0, 1), "worn": wear < 1, "year": np.ceil(year.clip(0, 4)), "left": year < 4},
        **{"joined": joined, "age": joined + wait.clip(0, 5), "died": wait < 5, "subcohort": uniform() < 0.3},
        **{
            "aged": aged,
            "x_aged": only(aged, subset),
            "w_aged": aged + 0.8 * normal(),
            "w2_aged": aged + 0.8 * normal(),
        },
    }
    return pl.DataFrame(columns).with_columns(set=pl.col("row") // 4)


DATA = cohort()
NARROW = DATA.filter(pl.col("true").abs() < 1).drop("x").rename({"true": "x"})
DEPLETED = DATA.filter(~pl.col("yes") | (pl.col("row") % 4 == 0))
CASE_COHORT = DATA.filter(pl.col("subcohort") | pl.col("died")).with_columns(
    entry=pl.when("subcohort").then("joined").otherwise(pl.col("age") - 1e-4)
)
X, REPEATS, AGED = Validation("w", "x"), Replicates(["w", "w2"]), Validation("w_aged", "x_aged")
FLAG = pm.AssumedAccuracy("flag", sensitivity=0.9, specificity=0.9)
BY_AGE, NEVER = Survival("age", "died", entry="joined"), Validation("ill_guess", (pl.col("x") * 0).alias("never"))
LOGISTIC, COX = {"family": "binomial"}, {"family": "cox"}


def call(verb, *model, data=DATA, **options):
    return partial(verb, data, *model, **options)


debias, regcal, moments, mle, simex = (partial(call, v) for v in (pm.debias, pm.regcal, pm.moments, pm.mle, pm.simex))


class Remedy(NamedTuple):
    provoke: Callable
    says: str
    follow: Callable
    truth: float | None = None
    """The first slope, or a lone intercept, which the call that follows the advice must come near."""
    remains: str | None = None
    """The one warning that may still be given."""


WARNINGS = {
    "differential": Remedy(
        regcal("y", Validation("leaky", "x")), "is differential.*Use debias", debias("y", Validation("leaky", "x")), 0.5
    ),
    "differential outcome": Remedy(
        moments(Validation(pl.col("y_guess") + pl.col("true"), "y_true"), "true"),
        "is differential.*Use debias",
        debias(Validation(pl.col("y_guess") + pl.col("true"), "y_true"), "true"),
        0.5,
    ),
    "drift": Remedy(
        mle("y", Replicates(["w", pl.col("w2") + 1])),
        r"drift.*Use regcal with no method=",
        regcal("y", Replicates(["w", pl.col("w2") + 1])),
        0.5,
    ),
    "third reading": Remedy(
        regcal("y", Replicates(["w", "w2", "w3_by_gap"])), "Give only the first two", regcal("y", REPEATS), 0.5
    ),
    "repeated for a reading": Remedy(
        regcal("y", Replicates(["w", "w2_by_w"]), method="blup"),
        r"first reading.*Use regcal with no method=",
        regcal("y", Replicates(["w", "w2_by_w"])),
        0.5,
    ),
    "repeated for the truth": Remedy(
        regcal("y", Replicates(["w", "w2_by_x"])),
        r"for their true value.*regcal\(method='blup'\)",
        regcal("y", Replicates(["w", "w2_by_x"]), method="blup"),
        0.5,
        remains="for their true value",
    ),
    "subset": Remedy(
        debias("y", Validation("w", "x_by_y")),
        "not a random sample.*probability= or within=",
        debias("y", Validation("w", "x_by_y", probability="chance")),
        0.5,
    ),
    "wrong cells": Remedy(
        debias("y", Validation("w", "x_by_y", within="arm")),
        "still unlike all the rows.*holds all that decided",
        debias("y", Validation("w", "x_by_y", probability="chance")),
        0.5,
    ),
    "overwritten": Remedy(debias("y", Validation("patched", "x")), "give its original values", debias("y", X), 0.5),
    "gross errors": Remedy(
        debias("y", Validation("gross", "x")),
        "gross errors.*extreme substitute.*within=",
        debias("y", Validation("gross", "x_or_gross", within="extreme")),
        0.5,
        remains="gross errors",
    ),
    "external spread": Remedy(
        regcal("y", External("w", "x", NARROW)),
        r"use AssumedVariance with its variance there, 0\.(4[789]|5)",
        regcal("y", AssumedVariance("w", 0.49)),
        0.5,
    ),
    "external prevalence": Remedy(
        regcal("y_of_yes", External("flag", "yes", DEPLETED)),
        r"Use mle.*AssumedAccuracy.*sensitivity=0\.(8[89]|9[012]).* specificity=0\.(89|90)",
        mle("y_of_yes", FLAG),
        0.5,
    ),
    "impossible variance": Remedy(
        regcal("y", AssumedVariance("w", 1.4)),
        r"Assume a variance below 1\.[23]",
        regcal("y", AssumedVariance("w", 1.2)),
    ),
    "auxiliary": Remedy(
        regcal("y_aided", Replicates(["w", "w2"], auxiliary="aide")),
        "Move it from auxiliary= to the predictors",
        regcal("y_aided", [REPEATS, "aide"]),
        0.5,
    ),
    "variances from readings": Remedy(
        mle("y", AssumedVariance("reading", "variance")),
        "depend on its readings.*Use regcal",
        regcal("y", AssumedVariance("reading", "variance")),
        0.5,
    ),
    "curve": Remedy(
        regcal("ill_skewed", Validation("w_skewed", "skewed"), method="standard", **LOGISTIC),
        "is biased here.*with no method=",
        regcal("ill_skewed", Validation("w_skewed", "skewed"), **LOGISTIC),
        0.5,
    ),
    "large effect": Remedy(  # A probit slope of 1.2 is a logistic one of about 2.05.
        regcal("ill_often", X, method="standard", **LOGISTIC),
        "with no method=",
        regcal("ill_often", X, **LOGISTIC),
        2.05,
    ),
    "extrapolant": Remedy(
        simex("y", AssumedVariance("w", 0.49), extrapolant="quadratic"),
        "Leave extrapolant= out",
        simex("y", AssumedVariance("w", 0.49)),
        0.5,
    ),
    "entry": Remedy(
        regcal(BY_AGE, Replicates(["w_aged", "w2_aged"]), method="standard", **COX),
        "is biased here.*with no method=",
        regcal(BY_AGE, Replicates(["w_aged", "w2_aged"]), **COX),
        0.5,
    ),
    "entry with external data": Remedy(
        regcal(BY_AGE, External("w_aged", "aged", DATA), **COX),
        "delayed entry.*as a predictor",
        regcal(BY_AGE, [External("w_aged", "aged", DATA), "joined"], **COX),
        0.5,
    ),
    "case-cohort entry as auxiliary": Remedy(
        regcal(
            Survival("age", "died", entry="entry"),
            Validation("w_aged", "x_aged", auxiliary="entry"),
            data=CASE_COHORT,
            **COX,
        ),
        "Leave it out of auxiliary=",
        regcal(Survival("age", "died", entry="entry"), AGED, data=CASE_COHORT, **COX),
        0.5,
    ),
    "tied times": Remedy(
        mle(Survival("year", "left", ties="breslow"), FLAG, **COX),
        "Use ties='efron'",
        mle(Survival("year", "left"), FLAG, **COX),
        0.5,
    ),
    "overdispersed": Remedy(
        mle("count", X, family="poisson"), "only the mean: regcal", regcal("count", X, family="poisson"), 0.5
    ),
    "changing hazard": Remedy(
        mle("worn", REPEATS, family="poisson", offset=pl.col("wear").log()),
        "Use family='cox'",
        mle(Survival("wear", "worn"), REPEATS, **COX),
        0.5,
    ),
    "two values": Remedy(
        regcal("y_of_yes", AssumedVariance("flag", 0.05)), "mle with AssumedAccuracy", mle("y_of_yes", FLAG), 0.5
    ),
    "weak": Remedy(
        regcal("y", Validation("noise", "x"), data=DATA.head(1000)),
        "is weak.*inference='fieller'",
        regcal("y", Validation("noise", "x"), data=DATA.head(1000), inference="fieller"),
        remains="is weak",
    ),
}

REFUSALS = {
    "a rate": Remedy(mle(FLAG), "use mle with family='binomial'", mle(FLAG, **LOGISTIC), np.log(0.3 / 0.7)),
    "no events": Remedy(debias(NEVER, **LOGISTIC), "leave family= out", debias(NEVER), 0),
    "contradicted accuracy": Remedy(
        mle(pm.AssumedAccuracy("flag", sensitivity=0.3, specificity=0.9), **LOGISTIC),
        r"sensitivity above 0\.3.*Assume a higher accuracy",
        mle(pm.AssumedAccuracy("flag", sensitivity=0.4, specificity=0.9), **LOGISTIC),
    ),
    "impossible reliability": Remedy(
        regcal("y", [AssumedVariance("w", reliability=0.3), "w2"]),
        r"assume a reliability above 0\.4",
        regcal("y", [AssumedVariance("w", reliability=0.67), "w2"]),
        0.5,
    ),
    "different rows": Remedy(
        debias("y", [Validation("w", "x_by_flag", within="flag"), Validation("v", "u", within="flag")]),
        "different rows.*or use regcal",
        regcal("y", [Validation("w", "x_by_flag", within="flag"), Validation("v", "u", within="flag")]),
        0.5,
    ),
    "few clusters": Remedy(regcal("y", X, cluster="arm"), "make this one a predictor", regcal("y", [X, "arm"]), 0.5),
    "small strata": Remedy(
        mle(Survival("wear", "worn"), REPEATS, strata="set", **COX),
        "or use regcal",
        regcal(Survival("wear", "worn"), REPEATS, strata="set", **COX),
        0.5,
        remains="too large",
    ),
    "differential with predictors": Remedy(
        moments(Validation("y_guess", "y_true", differential="arm"), ["true", "arm"]),
        "only predictor.*debias",
        debias(Validation("y_guess", "y_true"), ["true", "arm"]),
        0.5,
    ),
    "two error-prone factors": Remedy(
        regcal("y ~ Validation(w, x) * Validation(v, u)"),
        "(?i)use debias",
        debias("y ~ Validation(w, x) * Validation(v, u)"),
        0.5,
    ),
    "no method for an external outcome": Remedy(
        call(pm.fit, External("ill_guess", "ill", DATA), "true", **LOGISTIC),
        r"Or give debias true values for a subset, as Validation",
        debias(Validation("ill_guess", "ill_true"), "true", **LOGISTIC),
        0.5,
    ),
    "no method for matched sets": Remedy(
        mle(pm.AssumedAccuracy("ill_guess", sensitivity=0.9, specificity=0.9), "true", strata="set", **LOGISTIC),
        "It needs .*Validation and the matching variables as predictors",
        debias(Validation("ill_guess", "ill_true"), ["true", "arm"], **LOGISTIC),
        0.5,
    ),
    "inference": Remedy(
        regcal("y", X, cluster="set", inference="delta"), "Use 'sandwich' or", regcal("y", X, cluster="set"), 0.5
    ),
}

WRONG_VERB = {
    "outcome": regcal(Validation("y_guess", "y_true"), "z"),
    "yes or no outcome": regcal(Validation("ill_guess", "ill_true"), "z", **LOGISTIC),
    "covariate": moments("y", X),
    "replicates": debias("y", REPEATS),
    "calibration": simex("y", Calibration("w", ["w2", "w3"])),
    "accuracy": regcal("y", FLAG),
    "both sides": regcal(Validation("y_guess", "y_true"), X),
    "cells": regcal("y", Validation("w", "x", within="arm"), method="efficient"),
    "auxiliary": debias("y", Validation("w", "x", auxiliary="aide")),
    "interaction": mle("y", X * "arm"),
    "entry": mle(BY_AGE, AGED, **COX),
    "matched sets": debias("ill", X, strata="set", **LOGISTIC),
}

NEEDLESS = {
    "levels": (mle(pm.AssumedAccuracy("flag", sensitivity=0.3, specificity=0.9), **LOGISTIC), "contradict", "level"),
    "terms": (
        debias(Validation("y_guess", "y_true"), data=DATA.with_columns(y_true=pl.when(pl.col("row") < 2).then("y"))),
        "Too few rows",
        "fewer terms",
    ),
    "regcal": (debias(Validation("y_guess", "y_true"), Validation("w", "x_by_y")), "different rows", "regcal"),
    "mle": (regcal("y_of_yes", [External("flag", "yes", DEPLETED), X]), "prevalence", "mle"),
    "one cluster": (regcal("y", X, cluster=(pl.col("row") * 0).alias("site")), "Too few clusters", "predictor"),
}
"""A call, its complaint, and advice that it could not follow."""


def attempt(run):
    """The result, or None if the call was refused, and all that was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pm.MecorWarning)
        try:
            result = run()
        except pm.MecorError as error:
            return None, [str(error)]
    return result, [str(each.message) for each in caught]


@pytest.mark.parametrize("name", [*WARNINGS, *REFUSALS])
def test_following_the_advice_works(name):
    remedy = (WARNINGS | REFUSALS)[name]
    result, said = attempt(remedy.provoke)
    assert (result is None) == (name in REFUSALS), said
    assert any(re.search(remedy.says, each) for each in said), said

    result, said = attempt(remedy.follow)
    assert result is not None, said
    assert [each for each in said if not (remedy.remains and remedy.remains in each)] == []
    if remedy.truth is not None:
        row = result.filter((pl.col("term") != "Intercept") | (pl.len() == 1)).row(0, named=True)
        assert row["estimate"] == pytest.approx(remedy.truth, abs=3 * row["std_error"])


@pytest.mark.parametrize("name", WRONG_VERB)
def test_every_verb_that_a_refusal_offers_takes_the_model(name):
    refused = WRONG_VERB[name]
    result, (said,) = attempt(refused)
    assert result is None
    for offer in said.rpartition(". Use ")[2].removesuffix(".").split(" or "):
        verb, method = re.fullmatch(r"(\w+)(?:\(method='(\w+)'\))?", offer).groups()
        options = {key: value for key, value in refused.keywords.items() if key != "method"}
        options |= {"method": method} if method else {}
        result, then = attempt(partial(getattr(pm, verb), *refused.args, **options))
        assert result is not None, then


@pytest.mark.parametrize("name", NEEDLESS)
def test_no_advice_is_given_that_does_not_apply(name):
    run, complaint, advice = NEEDLESS[name]
    (said,) = [each for each in attempt(run)[1] if complaint in each]
    assert advice not in said
