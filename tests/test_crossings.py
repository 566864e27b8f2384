"""Every method with every pair of options, against the same model fitted to the true values.

A new option is one line of `OPTIONS`. A call may be refused, but one that is answered must be right.
"""

import warnings
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm


class Option(NamedTuple):
    """What an option adds to a call, and to the people that the call is about."""

    terms: str = ""
    """Added to the formula, with {x} and {u} for the two studies."""
    effect: str = "0"
    """Added to the true linear predictor, in SQL."""
    call: dict | None = None
    study: str = ""
    """Added to each study's arguments."""
    chance: str | None = None
    """The chance of being in the subset, in SQL."""
    kept: str = "true"
    """The rows that were sampled, in SQL."""


OPTIONS = {
    "weights": Option(call={"weights": "weight"}, kept="drawn"),
    "cluster": Option(call={"cluster": "clinic"}),
    "two-way clusters": Option(call={"cluster": ["clinic", "level"]}),
    "by": Option(call={"by": "half"}, effect="0.1 * x * half"),
    "strata": Option("+ strata(unit)", "0.4 * baseline"),
    "many levels": Option("+ C(level)", "0.3 * cos(level)"),
    "interaction": Option("+ g + {x}:g", "0.3 * g - 0.2 * x * g"),
    "second study": Option("+ {u}", "-0.3 * u"),
    "offset": Option("+ offset(exposure)", "exposure"),
    "auxiliary": Option(study=", auxiliary=aux"),
    "probability": Option(study=", probability=chance", chance="0.2 + 0.5 * high"),
    "within": Option(study=", within=high", chance="0.2 + 0.5 * high"),
}
STUDIES = {
    "Validation": "Validation({0}_w, {0}_seen{1})",
    "Replicates": "Replicates(c({0}_w, {0}_a, {0}_b){1})",
    "Calibration": "Calibration({0}_biased, c({0}_a, {0}_b){1})",
    "External": "External({0}_w, {0}, other{1})",
    "AssumedVariance": "AssumedVariance({0}_w, 0.5{1})",
}
ROUTES = {
    "regcal": list(STUDIES),
    "debias": ["Validation"],
    "validation": ["Validation"],
    "efficient": ["Validation", "Calibration"],
    "blup": ["Replicates"],
    "mle": list(STUDIES),
    "simex": ["Replicates", "AssumedVariance"],
    "moments": ["Validation", "Calibration", "External"],
}
"""Each method's studies. Those of `moments` are of the outcome."""
UNITS = {"gaussian": 3000, "poisson": 3000, "binomial": 6000, "cox": 4000}
LINEAR_ONLY = ("efficient", "moments", "simex")
"""Outside the linear model they are refused, or known to be approximate."""


@cache
def people(family, names, seed=0):
    """An unbalanced panel, in which the options' effects are real."""
    rng, options = np.random.default_rng(seed), [OPTIONS[name] for name in names]
    unit = np.repeat(np.arange(UNITS[family]), rng.choice([1, 2, 3, 8], UNITS[family]))
    n = len(unit)
    baseline, lot = rng.normal(size=UNITS[family])[unit], rng.random(UNITS[family])[unit]
    z, level = rng.normal(size=n), (12 * rng.random(n) ** 2).astype(int)
    x = 0.6 * z + 0.5 * baseline + rng.normal(size=n)
    columns = {"unit": unit, "clinic": unit % 25, "half": unit // 25 % 2, "level": level, "baseline": baseline}
    columns |= {"x": x, "z": z, "u": 0.4 * x + rng.normal(size=n), "g": rng.integers(0, 2, n)}
    data = pl.DataFrame(columns | {"aux": x + 1.5 * rng.normal(size=n), "exposure": rng.normal(0, 0.3, n)})

    eta = 0.35 * (x - z) + data.with_columns(eta=sum(pl.sql_expr(each.effect) for each in options))["eta"].to_numpy()
    wait = rng.exponential(size=n) / np.exp(eta)
    y = {"gaussian": eta + 0.4 * rng.normal(size=n), "poisson": rng.poisson(np.exp(eta + 0.5))}
    y = (y | {"binomial": rng.logistic(size=n) < eta, "cox": wait < 0.4})[family] * 1.0
    data = data.with_columns(y=y, time=wait.clip(max=0.4), high=(y > y.mean()) * 1)
    data = data.with_columns(chance=pl.sql_expr(next((each.chance for each in options if each.chance), "0.4")))
    seen = pl.lit(rng.random(n)) < pl.col("chance")
    for name in "xuy":
        errors = np.sqrt(0.5) * rng.normal(size=(3, n)) * (0.5 if name == "y" else 1)
        w, a, b = (pl.col(name) + pl.Series(each) for each in errors)
        measures = {"w": 0.7 * w if name == "y" else w, "biased": 1 + 0.8 * w}
        measures |= {"seen": pl.when(seen).then(name), "a": pl.when(seen).then(a), "b": pl.when(seen).then(b)}
        data = data.with_columns(each.alias(f"{name}_{suffix}") for suffix, each in measures.items())
    sampled = 0.4 + 0.6 * pl.col("high").first().over("unit")
    data = data.with_columns(weight=1 / sampled, drawn=pl.lit(lot) < sampled)
    return data.filter(pl.sql_expr(each.kept) for each in options)


def slopes(family, names, *, x="x", u="u", y="y", z="z", **call):
    """Fit a model, and give the slopes that are compared."""
    options = [OPTIONS[name] for name in names]
    terms = " ".join(each.terms for each in options).format(x=x, u=u)
    for each in options:
        call |= each.call or {}
    formula = f"{'Surv(time, y)' if family == 'cox' else y} ~ {x} + {z} {terms}"
    with warnings.catch_warnings(action="ignore", category=pm.MecorWarning):
        table = pm.fit(people(family, names), formula, family=family, **call).tidy()
    return table.filter(~pl.col("term").str.contains("Intercept|level"))


def corrected(method, study, family, names):
    x, u, y = (STUDIES[study].format(name, "".join(OPTIONS[each].study for each in names)) for name in "xuy")
    studies = {"y": y} if method == "moments" else {"x": x, "u": u}
    unsampled = tuple(name for name in names if OPTIONS[name].kept == "true") or ("cluster",)
    context = {"other": people(family, unsampled, seed=1)} if study == "External" else None
    return slopes(family, names, method=method, context=context, **studies)


def cells(method):
    """Give each pair of options with its studies and families, in a seeded order."""
    rng = np.random.default_rng(0)
    families = ["gaussian"] if method in LINEAR_ONLY else list(UNITS)
    for names in combinations(OPTIONS, 2):
        settings = [(study, family) for study in ROUTES[method] for family in families]
        yield names, [settings[place] for place in rng.permutation(len(settings))]


@pytest.mark.parametrize("method", ROUTES)
def test_options_in_pairs(method):
    """Each pair is fitted in the first setting that is not refused."""
    wrong, naive_is_wrong = [], []
    for names, settings in cells(method):
        for study, family in settings:
            try:
                found = corrected(method, study, family, names)
            except pm.MecorError:
                continue
            if found["estimate"].is_null().all():  # With by=, that is how every group is refused.
                continue
            truth = slopes(family, names, z="AssumedVariance(z, 0)", method="standard")["estimate"]
            allowed = np.fmax(4 * found["std_error"].to_numpy(), 0.04 * truth.abs().to_numpy())
            estimate, naive = (abs(found[each] - truth).to_numpy() for each in ("estimate", "naive_estimate"))
            naive_is_wrong.append((naive > allowed).any())
            if not (estimate <= allowed).all():
                wrong.append((study, family, names, found["estimate"].round(3).to_list(), truth.round(3).to_list()))
            break
    people.cache_clear()
    assert not wrong
    assert len(naive_is_wrong) >= 10 and np.mean(naive_is_wrong) > 0.7
