import pickle

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import polars_mecor as pm
from tests.helpers import (
    CALLS,
    COMMON,
    LINEAR,
    OTHERS,
    PEOPLE,
    REPLICATES,
    VALIDATION,
    arrays,
    ignoring,
    least_squares,
    people,
)

KINDS = ["sandwich", "delta", "zerovar", "fieller", "bootstrap"]
FIT = pm.fit(PEOPLE, "y", [VALIDATION, "z"], method="standard", inference=KINDS, seed=0)
y, x, s, z = arrays(PEOPLE, "y x s z")


@pytest.mark.parametrize("name", COMMON)
@pytest.mark.parametrize("by", [None, "half"])
def test_every_method_of_every_fit(name, by):
    with ignoring(pm.AssumptionWarning):
        fit = pickle.loads(pickle.dumps(pm.fit(PEOPLE, **CALLS[name], by=by)))
    table, groups = fit.tidy(), 2 if by else 1
    covariance = fit.vcov().select(table["term"].unique(maintain_order=True).to_list()).to_numpy()
    size = covariance.shape[1]
    assert_allclose(
        np.diagonal(covariance.reshape(groups, size, size), axis1=1, axis2=2).ravel(), table["std_error"] ** 2
    )
    assert_allclose(fit.naive()["estimate"], table["naive_estimate"])
    assert fit.glance().height == groups and fit.glance()["attenuation"].is_between(0.4, 1.3).all()
    refitted = "interaction" in name or name == "auxiliary"
    for frame in fit.error_model(), fit.diagnostics(), *([] if refitted else [fit.matrix()]):
        assert (frame.columns[0] == "half") == bool(by)
    assert f"{table['estimate'][1]:.6f}" in fit.summary()
    augmented = fit.augment(PEOPLE.lazy())
    assert isinstance(augmented, pl.LazyFrame)
    assert augmented.select(PEOPLE.columns).collect().equals(PEOPLE)
    assert augmented.select(pl.selectors.ends_with("_calibrated")).collect().null_count().sum_horizontal().item() == 0


UNLIKE_THE_FIT = ["interaction", "interaction assumed", "row variances", "replicates"]
"""The first two need products of the values, and the others are fitted with the mean variance or the first reading."""


@pytest.mark.parametrize(
    "name",
    [
        name
        for name, call in LINEAR.items()
        if call["method"] in ("standard", "validation", "blup") and name not in UNLIKE_THE_FIT
    ],
)
def test_the_fit_on_calibrated_values_is_the_estimate(name):
    fit = pm.fit(PEOPLE, **CALLS[name], by="half")
    frame = (
        fit.augment(PEOPLE)
        .filter(half="b")
        .to_dummies("site")
        .rename(lambda each: each.replace("site_", "site["), strict=False)
    )
    table, calibrated = fit.tidy().filter(half="b"), [each for each in frame.columns if each.endswith("_calibrated")]
    terms = [
        f"{term}_calibrated" if f"{term}_calibrated" in calibrated else term.rstrip("]") for term in table["term"][1:]
    ]
    outcome = "y" if CALLS[name]["outcome"] == "y" else calibrated[0]
    assert_allclose(least_squares(*arrays(frame, " ".join([outcome, *terms])))[0], table["estimate"], rtol=1e-8)


@pytest.mark.parametrize("name", ["validation", "calibration", "mixed kinds", "external", "outcome", "differential"])
def test_the_matrix_takes_corrected_to_naive_coefficients(name):
    fit = pm.fit(PEOPLE, **CALLS[name])
    corrected, naive = (dict(table.select("term", "estimate").rows()) | {"1": 1} for table in (fit.tidy(), fit.naive()))
    matrix = fit.matrix()
    assert matrix["term"][0] != "Intercept"
    assert_allclose(
        [corrected[term] for term in matrix["term"]] @ matrix.drop("term").to_numpy(),
        [naive[term] for term in matrix.columns[1:]],
    )


def test_error_model_naive_fit_and_diagnostics_match_statsmodels():
    design = sm.add_constant(np.column_stack([s, z]))
    calibration, naive = sm.OLS(x, design, missing="drop").fit(), sm.OLS(y, design).fit()
    fit = pm.fit(PEOPLE, "y", [VALIDATION, "z"], method="standard", inference="delta")
    assert_allclose(
        fit.error_model().select("estimate", "std_error").to_numpy().T, [calibration.params, calibration.bse]
    )
    assert_allclose(FIT.error_model()["std_error"], calibration.HC3_se)
    assert_allclose(
        fit.naive().select("conf_low", "conf_high", "p_value"),
        np.column_stack([naive.conf_int(), naive.pvalues]),
        rtol=1e-6,
    )
    row = fit.glance().row(0, named=True)
    without = sm.OLS(x, design[:, [0, 2]], missing="drop").fit()
    assert (row["n_obs"], row["n_dropped"], row["n_validated"], row["df_residual"]) == (400, 0, calibration.nobs, 397)
    assert_allclose(
        [row["f_statistic"], row["partial_r2"]], [calibration.tvalues[1] ** 2, 1 - calibration.ssr / without.ssr]
    )
    assert_allclose(
        [row["attenuation_conf_low"], row["residual_std_error"]],
        [calibration.params[1] - 1.959964 * calibration.bse[1], naive.scale**0.5],
    )


@pytest.mark.parametrize("method", ["standard", "mle", "blup", "simex"])
def test_variance_components_are_those_of_anova(method):
    frame = PEOPLE.drop_nulls("w3")
    repeats = frame.select("w", "w2", "w3").to_numpy()
    within = repeats.var(axis=1, ddof=1).mean()
    between = repeats.mean(axis=1).var(ddof=1) - within / 3
    row = (
        pm.fit(frame, "y", REPLICATES, method=method)
        .glance()
        .select("variance_between", "variance_within", "reliability")
    )
    assert_allclose(row.row(0), [between, within, between / (between + within)])


def test_each_kind_of_inference_is_that_of_the_verb():
    for kind in KINDS:
        assert FIT.tidy(kind).equals(pm.regcal(PEOPLE, "y", [VALIDATION, "z"], inference=kind, seed=0))
        for value in FIT.tidy(kind).select("std_error", "conf_low", "conf_high").row(1):
            assert value is None or f"{value:.6f}" in FIT.summary()


def test_dropped_rows_are_counted_by_group():
    frame = PEOPLE.with_columns(z=pl.when((pl.col("half") == "a") | (pl.col("z") < 1)).then("z"))
    with pytest.warns(pm.DroppedRowsWarning):
        fit = pm.fit(frame, "y", [VALIDATION, "z"], method="standard", by="half")
    assert fit.glance()["n_dropped"].to_list() == [0, frame["z"].null_count()]
    assert "Warning: Dropped" in fit.summary()


def test_names_stay_text_in_html():
    name = "<img src=x>&"
    summary = pm.fit(
        PEOPLE.rename({"s": name}).with_columns(half=pl.lit(name)),
        "y",
        pm.Validation(name, "x"),
        method="standard",
        by="half",
    ).summary()
    assert name in repr(summary)
    assert "<img" not in summary._repr_html_() and "&lt;img src=x&gt;&amp;" in summary._repr_html_()


def test_a_fit_keeps_no_rows():
    def size(n):
        return len(
            pickle.dumps(
                pm.fit(
                    people(n),
                    "y",
                    [pm.External("s", "x", people(n).drop_nulls("x")), "site"],
                    method="standard",
                    cluster="clinic",
                )
            )
        )

    assert size(20_000) < 1.05 * size(400)


def test_augment_on_other_rows():
    fit = pm.fit(
        PEOPLE.filter((pl.col("half") == "b") | (pl.col("site") != "south")),
        "y",
        [VALIDATION, "site"],
        method="standard",
        by="half",
    )
    new = pl.DataFrame({"s": [1, 1, 1, None, 1], "site": ["east", "west", "south", "east", "east"], "half": [*"aaaac"]})
    model = fit.error_model().filter(half="a")["estimate"]
    with pytest.warns(pm.SuspectDataWarning, match="a new level"):
        got = fit.augment(new)
    assert got["x_calibrated"].to_list() == [pytest.approx(model[0] + model[1]), None, None, None, None]
    parts = fit.augment(pm.Partitions([OTHERS[:50], OTHERS[50:]]))
    assert pl.concat(parts.frames).collect().equals(fit.augment(OTHERS.lazy()).collect())


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: pm.fit(PEOPLE, "y", VALIDATION, method="standard").draws(), "no bootstrap draws"),
        (lambda: pm.fit(PEOPLE, "y", VALIDATION, method="standard").tidy("delta"), "not 'delta'"),
        (lambda: FIT.vcov("fieller"), "no covariance"),
        (lambda: FIT.augment(PEOPLE.with_columns(s=pl.lit("1,5"))), "1,5"),
        (
            lambda: pm.fit(PEOPLE, "y", [VALIDATION, pl.col("z").rank()], method="standard").augment(PEOPLE),
            "depends on other rows",
        ),
        (lambda: FIT.extrapolation(), "Only SIMEX"),
        (lambda: FIT.augment(FIT.augment(PEOPLE)), "already has a column 'x_calibrated'"),
        (lambda: FIT.augment(PEOPLE.drop("z")), "no column 'z'"),
        (lambda: pm.fit(PEOPLE, "y", pm.AssumedVariance("w", [0.1]), method="standard").augment(PEOPLE), "no one set"),
    ],
)
def test_refusals(use, message):
    with pytest.raises(pm.MecorError, match=message):
        use()


def test_a_grid_of_reliabilities_has_diagnostics():
    fit = pm.fit(PEOPLE, "y", pm.AssumedVariance("w", reliability=[0.7, 0.8]), method="standard")
    for frame in fit.glance(), fit.diagnostics():
        assert frame["reliability"].to_list() == [0.7, 0.8]
        assert_allclose(frame["attenuation"], [0.7, 0.8])
    assert "0.8" in fit.summary()


def test_a_calibrations_replicates_dont_give_the_substitute_their_reliability():
    row = pm.fit(PEOPLE, **CALLS["calibration"]).glance().row(0, named=True)
    assert row["reliability"] is None and row["variance_within"] == pytest.approx(0.36, rel=0.2)
