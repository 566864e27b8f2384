"""Names from other libraries, and columns whose names or presence could mislead."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf

import polars_mecor as pm
from tests.test_arguments import PEOPLE, STUDY, same


@pytest.mark.parametrize(
    "terms", ["male", "C(male)", "C(site, Treatment('b'))", "site * male", "np.exp(z) + I(z ** 2)", "z + site + site:z"]
)
def test_the_names_of_statsmodels_match_for_the_same_formula(terms):
    subset = PEOPLE.drop_nulls("x")
    model = smf.ols(f"x ~ w + {terms}", subset.to_pandas()).fit()
    context = {"model": model, "subset": subset, "coef": model.params, "vcov": model.cov_params()}
    fitted, assumed, external = (
        pm.regcal(PEOPLE, f"y ~ {study} + {terms}", context=context, inference="delta", method="standard")
        for study in ("MeasErrorExt(w, model)", "AssumedModel(w, coef, vcov=vcov)", "External(w, x, subset)")
    )
    same(fitted, external)
    same(assumed, external)


def test_a_contrast_takes_the_names_of_statsmodels():
    fit = pm.fit(PEOPLE, "y ~ Validation(w, x) * site + male")
    same(fit.contrast({"C(site)[T.b]:x": 1, "male[T.True]": 2}), fit.contrast({"x:site[b]": 1, "male": 2}))


@pytest.mark.parametrize("key", ["method", "family", "inference", "category", "message"])
def test_a_key_may_have_the_name_of_a_column_of_glance_or_warnings(key):
    data = PEOPLE.rename({"sex": key}).with_columns(label=pl.col("w") > 0, truth=pl.col("x") > 0)
    for fit in pm.fit(data, "y", STUDY, by=key), pm.fit(data, pm.Validation("label", "truth"), method="shares", by=key):
        assert fit.glance()[key].to_list() == ["F", "M"] and f"[{key} = M]" in fit.summary() and repr(fit)
        assert fit.warnings().width == 3 and fit.plot().to_dict()
        assert fit.glance()["method_" if key == "method" else "method"][0] in ("debias", "shares")


def test_predict_notices_the_column_of_error_variances():
    fit = pm.fit(PEOPLE.with_columns(v=np.linspace(0.1, 0.4, len(PEOPLE))), "y", pm.AssumedVariance("w", "v"))
    with pytest.warns(pm.SuspectDataWarning, match="has 'v' too"):
        fit.predict(pl.DataFrame({"w": [2.0], "v": [0.3]}))
