"""Studies that are not as described are warned of, and their sound twins are not."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm
from polars_mecor.checks import testing
from polars_mecor.frames.source import fetch
from tests.frames.test_streaming import watched
from tests.helpers import arrays, fit_standard, ignoring, least_squares


def cohort(n=3000, seed=0, spread=1.0, prevalence=0.3):
    """Each fault has columns of its own. `lot` and `draw` are uniform, and `X` holds every true value."""
    rng = np.random.default_rng(seed)
    z, own, residual, e1, e2, e3, e4 = rng.normal(size=(7, n))
    arm, site, lot, draw = *rng.integers(2, size=(2, n)), *rng.random((2, n))
    x, yes = 0.3 * z + spread * own, rng.random(n) < prevalence
    y, w, w2, inside = 0.5 * x + 0.3 * z + 0.5 * yes + residual, x + 0.7 * e1, x + 0.7 * e2, lot < 0.3
    wait, sd = rng.exponential(np.exp(-0.3 * x)), np.where(draw < 0.5, 0.4, 0.9)
    at_site, by_arm, chance = x + 2 * site, x + 1.5 * arm * z, np.where(w > 0, 0.5, 0.15)
    slips = 8 * np.where(inside, inside.cumsum() <= 2, draw < 0.002)

    def only(values, kept):
        return np.where(kept, values, np.nan)

    columns = {"y": y, "z": z, "arm": arm, "site": site, "X": x, "w": w, "x": only(x, inside), "draw": draw}
    columns |= {"ill": rng.logistic(size=n) < 0.3 * x, "visits": rng.poisson(np.exp(0.3 * x))}
    columns |= {"time": np.minimum(wait, 1), "died": wait < 1, "year": np.ceil(4 * np.minimum(wait, 1))}
    columns |= {"p": chance, "x_drawn": only(x, lot < chance), "x_mild": only(x, (lot < chance) & (abs(w) < 1))}
    columns |= {"y_star": y + 0.7 * e3, "y_ref": only(y, inside), "y_mild": only(y, inside & (abs(y + 0.7 * e3) < 1))}
    columns |= {"yes": yes, "said": yes ^ (draw < 0.1), "overwritten": np.where(inside, x, w)}
    columns |= {"y_overwritten": np.where(inside, y, y + 0.7 * e3), "y_gross": y + 0.1 * e3 + slips}
    columns |= {"gross": x + 0.1 * e1 + slips, "after": x + residual, "other": x + e4, "risk": x + e4 + residual}
    columns |= {"w2": only(w2, inside), "w2_sicker": only(w2, x > 0.5), "w2_copied": only(w, inside)}
    columns |= {"s1": at_site + 0.7 * e1, "s2": only(at_site + 0.7 * e2, lot < 0.5), "y_site": y + site}
    columns |= {"s2_by_site": only(at_site + 0.7 * e2, lot < 0.1 + 0.8 * site)}
    columns |= {"uneven": x + sd * e1, "variance": sd**2, "by_reading": (0.7 + 0.15 * w).clip(0.1) ** 2}
    columns |= {"x_arm": by_arm, "w_arm": by_arm + 1.5 * e1, "y_arm": (0.5 + 0.5 * arm) * by_arm + residual}
    columns |= {"narrow": np.where(arm, 2 * z + 0.3 * w, w)}
    return pl.DataFrame(columns, nan_to_null=True)


DATA, ALIKE, UNLIKE = cohort(), cohort(1500, seed=1), cohort(1500, seed=1, spread=0.5, prevalence=0.08)
CONTEXT = {"alike": ALIKE, "unlike": UNLIKE}
FITS = {
    "regcal": {},
    **{name: {"method": name} for name in ("validation", "efficient", "blup", "mle", "simex", "debias")},
    "rational simex": {"method": "simex", "extrapolant": "rational"},
    "binomial": {"family": "binomial"},
    "poisson": {"family": "poisson"},
    "cox": {"family": "cox"},
    "cox mle": {"family": "cox", "method": "mle"},
    "binomial debias": {"family": "binomial", "method": "debias"},
}
OUTCOMES = {"binomial": "ill", "poisson": "visits", "cox": "Surv(time, died)"}


class Fault(NamedTuple):
    """A formula with a blank, what fills that in the broken study and in its twin, and the fits that must warn."""

    formula: str
    broken: str
    sound: str
    words: str
    fits: str


VALIDATED = "regcal, validation, efficient, mle, debias, binomial, poisson, cox, binomial debias"
FAULTS = {
    "chances": Fault(
        "y ~ Validation(w, {}, probability=p) + z", "x_mild", "x_drawn", "still unlike all", "regcal, mle, debias, cox"
    ),
    "cells": Fault(
        "y ~ Validation(w, {}, within=p) + z", "x_mild", "x_drawn", "still unlike all", "regcal, debias, binomial"
    ),
    "cells of an outcome": Fault(
        "Validation(y_star, {}, within=arm) ~ z", "y_mild", "y_ref", "still unlike all", "regcal, debias"
    ),
    "spread": Fault("y ~ External(w, X, {}) + z", "unlike", "alike", "its variance is", "regcal, mle, binomial, cox"),
    "prevalence": Fault("y ~ External(said, yes, {}) + z", "unlike", "alike", "it is yes in", "regcal, poisson"),
    "overwritten": Fault("y ~ Validation({}, x) + z", "overwritten", "w", "was overwritten", VALIDATED),
    "overwritten outcome": Fault(
        "Validation({}, y_ref) ~ z", "y_overwritten", "y_star", "was overwritten", "regcal, debias"
    ),
    "copied": Fault("y ~ Replicates(w, {}) + z", "w2_copied", "w2", "agree exactly", "regcal, blup, mle, simex"),
    "gross errors": Fault("y ~ Validation({}, x) + z", "gross", "w", "A few gross errors", VALIDATED),
    "gross errors in an outcome": Fault(
        "Validation({}, y_ref) ~ z", "y_gross", "y_star", "A few gross", "regcal, debias"
    ),
    "impossible variance": Fault(
        "I(3 * X + y) ~ AssumedVariance(w, {}) + z",
        "0.9",
        "0.49",
        "impossible.*given the outcome",
        "regcal, rational simex",
    ),
    "impossible in a level": Fault(
        "y ~ AssumedVariance({}, 0.2) * arm + z", "narrow", "w", "impossible.*where 'arm' is 1", "regcal"
    ),
    "auxiliary": Fault(
        "y ~ Validation(w, x, auxiliary={}) + z", "risk", "other", "auxiliary variable.*predicts", "regcal, validation"
    ),
    "auxiliary of replicates": Fault(
        "y ~ Replicates(w, w2, auxiliary={}) + z", "risk", "other", "auxiliary variable.*predicts", "regcal"
    ),
    "repeats by true value": Fault(
        "y ~ Replicates(w, {}) + z", "w2_sicker", "w2", "for their true value", "regcal, blup, mle, simex, cox"
    ),
    "repeats by site": Fault("y_site ~ Replicates(s1, {}) + site", "s2_by_site", "s2", "one site repeats more", "blup"),
    "row variances": Fault(
        "y ~ AssumedVariance({}) + z", "w, by_reading", "uneven, variance", "depend on its readings", "mle, cox mle"
    ),
    "ties": Fault("Surv(year, died, ties={}) ~ Validation(w, x)", "'breslow'", "'efron'", "heavily tied", "cox mle"),
}


def said(data, *model, **options):
    """Everything that a fit warns of, a line each."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit_standard(data, *model, context=CONTEXT, **options)
    return "\n".join(str(each.message) for each in caught)


def formula(fault, blank, fit):
    return re.sub("^y(?= ~)", OUTCOMES.get(FITS[fit].get("family"), "y"), fault.formula.format(blank))


@pytest.mark.parametrize(("name", "fit"), [(name, fit) for name in FAULTS for fit in FAULTS[name].fits.split(", ")])
def test_a_broken_study_is_warned_of_and_its_sound_twin_is_not(name, fit):
    fault = FAULTS[name]
    assert re.search(fault.words, said(DATA, formula(fault, fault.broken, fit), **FITS[fit]))
    assert not said(DATA, formula(fault, fault.sound, fit), **FITS[fit])


def test_raking_allows_an_outcome_that_is_computed_from_the_substitute():
    assert not said(DATA, "I(after - w) ~ Validation(w, x)", method="debias")


def quoted(pattern, formula):
    return [float(each) for each in re.search(pattern, said(DATA, formula)).groups()]


def residual_variance(frame, names):
    response, *terms = arrays(frame, names)
    coefficients = least_squares(response, *terms)[0]
    return np.var(response - np.column_stack(terms) @ coefficients[1:], ddof=len(coefficients))


def test_the_figures_that_the_warnings_quote():
    spreads = quoted(r"is (\S+) here and (\S+) there.*there, (\S+),", "y ~ External(w, X, unlike) + z")
    expected = residual_variance(DATA, "w z"), residual_variance(UNLIKE, "w z"), (UNLIKE["w"] - UNLIKE["X"]).var()
    assert spreads == pytest.approx(expected, rel=0.005)
    shares = quoted(
        r"in (\S+)% of rows here and (\S+)% .*sensitivity=(\S+), specificity=(\S+),", "y ~ External(said, yes, unlike)"
    )
    right = [UNLIKE.filter(yes=value)["said"].eq(value).mean() for value in (True, False)]
    assert shares == pytest.approx([100 * DATA["said"].mean(), 100 * UNLIKE["said"].mean(), *right], rel=0.005)
    most = quoted(r"Assume a variance below (\S+),", "y ~ AssumedVariance(w, 1.45) + z")
    assert most == pytest.approx([residual_variance(DATA, "w y z")], rel=0.005)


def test_the_entry_of_a_case_cohort_study_is_no_auxiliary_variable():
    """Cases outside the subcohort enter just before their event."""
    people = DATA.with_columns(start=10 * pl.col("draw")).with_columns(stop=pl.col("start") + pl.col("time"))
    subcohort = pl.int_range(pl.len()) % 3 == 0
    sampled = people.with_columns(start=pl.when(subcohort).then("start").otherwise(pl.col("stop") - 1e-4))
    sampled = sampled.filter(subcohort | pl.col("died"))
    model = "Surv(start, stop, died) ~ Validation(w, x, auxiliary=start)"
    assert "auxiliary= holds the time of entry" in said(sampled, model, family="cox")
    assert not said(sampled, model.replace(", auxiliary=start", ""), family="cox")
    assert not said(people, model, family="cox")


def test_whole_ages_and_a_rounded_substitute_are_not_one_persons_rows():
    entry = (40 + 8 * pl.col("draw")).floor()
    data = DATA.with_columns(pl.col("w").round(), entry=entry, exit=entry + pl.col("year"))
    continuing = data.join(data, left_on=["entry", "w"], right_on=["exit", "w"], how="semi")
    assert continuing.height > data.height / 2
    assert not said(data, "Surv(entry, exit, died) ~ Validation(w, x)", family="cox")


@pytest.mark.parametrize("method", ["standard", "validation"])
def test_a_random_subset_of_matched_pairs_is_let_be(method):
    cases, controls = (part.with_row_index("pair") for part in cohort(12_000).sort("z").partition_by("ill"))
    pairs = pl.concat([cases, controls]).filter(pl.len().over("pair") == 2)
    assert not said(pairs, "ill ~ Validation(w, x)", family="binomial", strata="pair", method=method)


@pytest.mark.parametrize(
    ("name", "fit"),
    [
        *((name, FAULTS[name].fits.split(", ")[0]) for name in FAULTS if name != "ties"),
        ("chances", "debias"),
        ("gross errors", "debias"),
    ],
)
def test_no_check_adds_a_pass_over_lazy_data(name, fit, monkeypatch):
    monkeypatch.setattr(fetch, "BUDGET", 100)
    fault, model = FAULTS[name], formula(FAULTS[name], FAULTS[name].broken, fit)
    lazy, scans = watched(DATA)
    assert re.search(fault.words, said(lazy, model, **FITS[fit]))
    with_checks = len(scans)

    def no_checks(tests, subject, fitted):
        tests.findings = lambda estimate: testing.Findings(tests=[], bias=np.full((1, 1), np.nan))

    monkeypatch.setattr(testing.Tests, "__init__", no_checks)
    assert not said(lazy, model, **FITS[fit])
    assert len(scans) == 2 * with_checks


@pytest.mark.parametrize(("method", "passes"), [("standard", 2), ("debias", 2)])
def test_the_floor_adds_no_pass_either(method, passes, monkeypatch):
    monkeypatch.setattr(fetch, "BUDGET", 100)
    data = DATA.with_columns(truth=pl.when(pl.int_range(pl.len()) < 60).then("said"))
    lazy, scans = watched(data)
    with ignoring(pm.SuspectDataWarning):
        found, expected = (pm.fit(each, "y ~ Validation(said, truth)", method=method).tidy() for each in (lazy, data))
    assert len(scans) == passes
    np.testing.assert_allclose(found["conf_high"], expected["conf_high"])
