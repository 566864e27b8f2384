"""What a raked fit shows beside its estimate."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

import polars_mecor as pm
from tests.helpers import arrays
from tests.methods.debias.test_raking import CASES, DATA, X, registry
from tests.results.test_plots import rows, svg
from tests.simulation import debias as simulation

LINEAR = pm.fit(DATA, "y", [X, "z"], method="debias", inference=["sandwich", "bootstrap"], n_boot=50, seed=0)
LABELS = pm.fit(DATA, **CASES["probability of a label, and a category"][0], method="debias", exponentiate=True)
SUBSET = DATA.filter("inside")


def test_the_subset_alone_is_a_weighted_fit():
    y, x, z, p = arrays(SUBSET, "y x z p")
    expected = sm.WLS(y, sm.add_constant(np.column_stack([x, z])), 1 / p).fit(cov_type="HC2")
    alone = LINEAR.subset()
    np.testing.assert_allclose(alone["estimate"], expected.params, rtol=1e-9)
    np.testing.assert_allclose(alone["std_error"], expected.bse, rtol=0.005)
    worth = SUBSET.height * (alone["std_error"] / LINEAR.tidy()["std_error"]) ** 2
    assert alone["n_equivalent"].to_list() == worth.round().to_list()
    assert alone["n_validated"].to_list() == [SUBSET.height] * 3 and LINEAR.glance()["n_validated"][0] == SUBSET.height


def test_agreement_counts_rows_and_weights_shares():
    table = LABELS.agreement()
    counts = table.filter(substitute="grade_star").select("true_level", "substitute_level", "n_rows")
    assert counts.rows() == SUBSET.group_by("grade", "grade_star").len().sort("grade", "grade_star").rows()
    weighted = DATA.with_columns(
        w=1 / pl.col("inside").mean().over("ill"), right=(pl.col("ill_star") >= 0.5) == pl.col("ill")
    )
    right = weighted.filter("inside").group_by("ill").agg(pl.col("w").dot("right") / pl.col("w").sum()).sort("ill")["w"]
    assert LABELS.diagnostics().select("specificity", "sensitivity").rows() == [
        pytest.approx(tuple(right)),
        (None, None),
    ]


def test_shares_undo_a_subset_drawn_on_the_substitute():
    texts = pm.datasets.predicted_labels(40_000, subset=1, reliability=0.5).with_columns(said=pl.col("y_star") > 0.5)
    kept = texts.with_columns(pl.when(~pl.col("said") | (pl.int_range(pl.len()) % 10 == 0)).then("y").alias("y"))
    fit = pm.fit(kept, pm.Validation("said", "y", within="said"), "x", family="binomial", method="debias")
    assert fit.diagnostics()["sensitivity"][0] == pytest.approx(texts.filter(y=1)["said"].mean(), abs=0.01)


def test_precision_runs_from_this_fit_to_the_fit_to_everyone():
    data = registry(3000)
    fit, sizes = pm.fit(data, "y", [X, "z"], method="debias"), [50, data["inside"].sum(), 2500, 3000]
    table = fit.precision(sizes)
    assert table.columns == ["term", "n_validated", "std_error"] and table["n_validated"].to_list() == sizes * 3
    errors = table["std_error"].to_numpy().reshape(3, 4)
    assert (np.diff(errors) < 0).all()
    np.testing.assert_allclose(errors[:, 1], fit.tidy()["std_error"], rtol=1e-6)
    np.testing.assert_allclose(
        errors[:, 3], pm.debias(data, "y", [pm.Validation("w", "X"), "z"])["std_error"], rtol=0.1
    )


@pytest.mark.parametrize("size", [5000, 4999])
def test_precision_of_a_subset_smaller_than_a_full_one(size):
    data = pm.datasets.covariate_validation(5000, subset=1)
    pilot, smaller = (
        pm.fit(
            data.with_columns(pl.when(pl.int_range(5000) < n).then("x").alias("x")),
            "y ~ Validation(x_star, x) + z",
            method="debias",
        )
        for n in (size, 1000)
    )
    np.testing.assert_allclose(pilot.precision(1000)["std_error"], smaller.tidy()["std_error"], rtol=0.1)


def test_precision_foresees_a_larger_subset():
    assert simulation.forecast_ratio(60, "binomial", "within") == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("whole", [True, False])
def test_precision_with_clusters(whole):
    rng, cluster = np.random.default_rng(0), np.arange(40_000) // 10
    x, residual, error = rng.normal(size=(3, 4000))[:, cluster] + 0.5 * rng.normal(size=(3, 40_000))
    rank = np.arange(40_000) if whole else rng.permutation(40_000)
    data = pl.DataFrame({"y": x + residual, "w": x + error, "x": x, "cluster": cluster, "rank": rank})
    pilot, later = (
        pm.fit(
            data.with_columns(pl.when(pl.col("rank") < size).then("x").alias("x")),
            "y",
            pm.Validation("w", "x"),
            method="debias",
            cluster="cluster",
        )
        for size in (4000, 16_000)
    )
    np.testing.assert_allclose(pilot.precision(16_000)["std_error"], later.tidy()["std_error"], rtol=0.12)


def test_contrasts():
    fit = pm.fit(DATA, **CASES["logistic interaction"][0], method="debias")
    flipped = pm.debias(DATA.with_columns(sex=1 - pl.col("sex")), **CASES["logistic interaction"][0]).filter(term="x")
    got = fit.contrast({"x": 1, "x:sex": 1})
    np.testing.assert_allclose(got.select("estimate", "std_error"), flipped.select("estimate", "std_error"), rtol=1e-6)
    np.testing.assert_allclose(got.select("conf_low", "conf_high"), flipped.select("conf_low", "conf_high"), atol=0.02)


def test_summary():
    text = LABELS.summary()
    assert "logistic model of ill_ref" in text and "Attenuation" not in text
    for part in ("Validated rows alone", "Sensitivity", "cut at one half", f"{LABELS.subset()['estimate'][1]:.6f}"):
        assert part in text and part in text._repr_html_()


def test_charts():
    assert rows(LINEAR.plot(terms="x")).filter(fit="subset alone")["estimate"][0] == LINEAR.subset()["estimate"][1]
    drawn = rows(LINEAR.plot(n_validated=[100, 300])).filter(fit="expected")
    assert drawn["error"].to_list() == LINEAR.precision([100, 300]).filter(term="x")["std_error"].to_list()
    assert "subset alone" in svg(LABELS.plot()) and "grade[iii]" in svg(LABELS.plot("precision"))
    assert "Bootstrap draws" in svg(LINEAR.plot("bootstrap"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LABELS.augment(DATA), "No straight line"),
        (LABELS.error_model, "No straight line"),
        (LABELS.matrix, "No straight line"),
        (lambda: LABELS.plot(data=DATA), "No straight line"),
        (LINEAR.agreement, "only numbers"),
        (lambda: LINEAR.precision([0.5]), "whole numbers"),
        (lambda: LINEAR.precision("many"), "whole numbers"),
        (lambda: LINEAR.precision(float("inf")), "whole numbers"),
        (lambda: LINEAR.precision(10**400), "more than the 300 rows"),
        (lambda: LINEAR.precision(301), "more than the 300 rows"),
        (
            lambda: pm.fit(
                DATA.with_columns(copy="X"), "y", pm.AssumedVariance("copy", 0), method="standard"
            ).precision([100]),
            "method='debias'",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(pm.MecorError, match=message):
        call()
