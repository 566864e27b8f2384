"""What must not change an answer, for every estimator."""

import dataclasses
import gc
import weakref
from functools import cache

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_mecor as pm
from polars_mecor.contract import Request
from polars_mecor.families import FAMILIES
from polars_mecor.frames.source import running
from polars_mecor.methods import METHODS
from polars_mecor.options import Options
from polars_mecor.rows import tiles as panes
from tests.helpers import (
    CALLS,
    COMMON,
    OTHERS,
    PEOPLE,
    SELECTED,
    VALIDATION,
    data_for,
    declared,
    fit_standard,
    ignoring,
    noise_kept_by_each_person,
    same,
    tidy,
    tidy_half,
)

every = pytest.mark.parametrize("name", CALLS)
TRUE_X = ["x", "w", "w2", "w3"]


@cache
def plain_fit(name):
    return tidy(data_for(name), name)


def supports(method, family):
    """Whether a method takes a family in the plainest of its models."""
    options = Options(
        method=method.name, inference=("sandwich",), alpha=0.05, n_boot=2, seed=0, missing="drop", progress=None
    )
    plain = Request(
        family=family,
        covariates=method.covariates[:1],
        outcomes=() if method.covariates else method.outcomes[:1],
        features=frozenset(),
        delayed_entry=False,
        options=options,
    )
    return method.families(family) and not method.objection(plain)


def test_every_method_has_a_call_in_every_family_that_it_supports():
    families = [*FAMILIES.values(), *(each.stratified for each in FAMILIES.values() if each.stratified)]
    families = [each for each in families if not each.absorbs]  # test_absorbed.py has their invariants.
    wanted = {(method, family) for method in METHODS for family in families if supports(method, family)}
    called = set(map(declared, CALLS))
    assert [(method.title, method.covariates, family.title) for method, family in wanted - called] == []
    assert called == wanted


@pytest.mark.parametrize(
    ("name", "inference"),
    [(name, kind) for name in CALLS for kind in ("delta", "bootstrap") if kind not in declared(name).method.inference],
)
def test_an_interval_that_is_not_declared_is_refused(name, inference):
    with pytest.raises(pm.MecorError, match=f"inference='{inference}' is not defined.*Use 'sandwich'"):
        tidy(data_for(name), name, inference=inference)


@every
def test_result_has_one_shape(name):
    table = plain_fit(name)
    figures = [
        "estimate",
        "std_error",
        "statistic",
        "p_value",
        "conf_low",
        "conf_high",
        "naive_estimate",
        "naive_std_error",
    ]
    assert table.schema == {"term": pl.String, **dict.fromkeys(figures, pl.Float64), "n_obs": pl.Int64}
    assert table.null_count().sum_horizontal().item() == 0
    assert (table["term"][0] == "Intercept") == declared(name).family.intercept
    assert ((table["p_value"] < 0.05) == (table["conf_low"] * table["conf_high"] > 0)).all()
    assert (table["n_obs"] == data_for(name).height).all()


@pytest.mark.parametrize(
    ("name", "inference"),
    [
        (name, kind)
        for name in CALLS
        for kind in ("sandwich", "delta", "bootstrap")
        if kind in declared(name).method.inference and (kind != "delta" or name not in SELECTED)
    ],
)
def test_row_order_and_chunks_and_laziness(name, inference, monkeypatch):
    n_boot = None if inference != "bootstrap" else 20 if name in COMMON else 4
    options = {"inference": inference, "n_boot": n_boot, "seed": 1}
    expected = tidy(data_for(name), name, **options)
    shuffled = data_for(name).sample(fraction=1, shuffle=True, seed=2)
    monkeypatch.setattr(running, "BATCH_CELLS", 1)
    monkeypatch.setattr(running, "FEWEST_BATCH_ROWS", 97)
    monkeypatch.setattr(panes, "LONGEST_PANE", 16)
    same(tidy(pl.concat(shuffled.iter_slices(33), rechunk=False), name, **options), expected, 1e-8)
    same(tidy(data_for(name).sort("x").lazy(), name, **options), expected, 1e-8)


def moved(name, *changes):
    """A call's result when the main and any external data are changed alike."""
    arguments = dict(CALLS[name])
    if "external" in name:
        key = "outcome" if "outcome" in name else "predictors"
        study, *rest = arguments[key] if key == "predictors" else [arguments[key]]
        study = dataclasses.replace(study, data=OTHERS.with_columns(changes))
        arguments[key] = [study, *rest] if key == "predictors" else study
    with ignoring(pm.AssumptionWarning):
        return fit_standard(data_for(name).with_columns(changes), **arguments).tidy()


DEPEND_ON_UNITS = [
    "refined linear",
    "refined logistic cells",
    "assumed model",
    "differential assumed",
    *(name for name in CALLS if "interaction" in name),
]


@pytest.mark.parametrize("name", [name for name in CALLS if name not in DEPEND_ON_UNITS])
def test_units(name):
    expected = plain_fit(name)
    got = moved(
        name,
        pl.col(TRUE_X) * 1e-6,
        pl.col("w_variance") * 1e-12,
        pl.col("z", "s", "q") * 1e7,
        pl.col("y", "y_ref", "y1", "y2") * 1e3,
    )
    scale = np.array([{"x": 1e6, "w": 1e6, "s": 1e6, "z": 1e-7}.get(term, 1) for term in expected["term"]]) * (
        1e3 if declared(name).family.linear else 1
    )
    columns = ["estimate", "std_error", "conf_low"]
    same(got.with_columns(pl.col(columns) / pl.Series(scale)), expected, 1e-7, columns)


@pytest.mark.parametrize("name", [name for name in CALLS if name not in DEPEND_ON_UNITS])
def test_adding_a_billion_leaves_six_digits(name):
    got = moved(name, pl.col(*TRUE_X, "z", "s", "q", "y", "y_ref", "y1", "y2") + 1e9)
    slopes = pl.col("term") != "Intercept"
    got, expected = got.filter(slopes), plain_fit(name).filter(slopes)
    np.testing.assert_allclose(got["estimate"], expected["estimate"], rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(got["std_error"], expected["std_error"], rtol=1e-6)


@every
def test_each_group_is_fitted_as_if_alone(name):
    options = {"weights": "weight"} if len(name) % 2 else {}
    with noise_kept_by_each_person():  # Each group has random numbers of its own.
        grouped = tidy(data_for(name), name, by="half", **options)
        assert grouped.columns[0] == "half" and grouped["half"].is_sorted()
        for half in "ab":
            same(grouped.filter(half=half), tidy_half(data_for(name), name, half, **options), 1e-7)


@every
def test_the_scale_of_weights(name):
    same(
        tidy(data_for(name), name, weights=pl.col("weight") * 1000), tidy(data_for(name), name, weights="weight"), 1e-7
    )
    same(
        tidy(data_for(name), name, weights=pl.lit(7)),
        plain_fit(name),
        1e-7,
        ["estimate", "std_error", "conf_low"],
    )


@pytest.mark.parametrize("method", ["mle", "blup", "simex"])
@pytest.mark.parametrize("inference", ["sandwich", "delta"])
def test_order_of_replicates(method, inference):
    first, second = (
        pm.fit(PEOPLE, "y", [pm.Replicates(columns), "z"], method=method, inference=inference).tidy().drop("term")
        for columns in (["w", "w2", "w3"], ["w3", "w", "w2"])
    )
    assert_frame_equal(first.select("estimate", "std_error"), second.select("estimate", "std_error"), rel_tol=1e-9)


@pytest.mark.parametrize("name", ["replicates", "blup", "mle", "simex", "two blup"])
@pytest.mark.parametrize("form", ["list", "array", "long"])
def test_lists_are_read_as_wide_columns_are(name, form):
    lists = {"w": pl.concat_list("w", "w2", "w3"), "v": pl.concat_list("v", "v2")}
    if form == "long":
        long = (
            PEOPLE.with_row_index().unpivot(["w", "w2", "w3"], index=["index", "y", "z", "v", "v2"]).drop_nulls("value")
        )
        frame = (
            long.lazy().group_by("index").agg(pl.col("y", "z", "v", "v2").first(), w="value").with_columns(v=lists["v"])
        )
    else:
        frame = PEOPLE.with_columns(**lists)
        frame = frame.with_columns(pl.col("w").list.to_array(3)) if form == "array" else frame
    predictors = [pm.Replicates("w"), "z", pm.Replicates("v")][: len(CALLS[name]["predictors"])]
    same(tidy(frame, name, predictors=predictors), tidy(PEOPLE, name))


def test_the_callers_frame_is_unchanged_and_not_kept():
    frame = PEOPLE.with_columns(pl.col("x").fill_null(float("nan")))
    before, alive = frame.clone(), weakref.ref(frame)
    gc.disable()
    try:
        fit = frame.mecor.fit("y", [VALIDATION, "site"], method="standard")
        assert_frame_equal(frame, before)
        del frame
        assert alive() is None
    finally:
        gc.enable()
    same(fit.tidy(), pm.regcal(PEOPLE, "y", [VALIDATION, "site"]))
