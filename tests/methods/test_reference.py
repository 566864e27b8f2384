"""Agreement with R, on the cases that reference/README.md describes."""

import json
from functools import cache

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm
from tests.helpers import REFERENCE, ignoring

CASES = [
    pytest.param(folder, case, id=case["name"])
    for folder in (REFERENCE, REFERENCE / "registry")
    for case in json.loads((folder / "cases.json").read_text())
]


@cache
def read(path):
    return pl.read_csv(path, infer_schema_length=None)


def term(description, folder):
    if not isinstance(description, dict) or len(description) > 1:
        return description
    ((kind, arguments),) = description.items()
    return getattr(pm, kind)(
        **{key: read(folder / value) if key == "data" else term(value, folder) for key, value in arguments.items()}
    )


@pytest.mark.parametrize("lazy", [False, True], ids=["eager", "lazy"])
@pytest.mark.parametrize(("folder", "case"), CASES)
def test_matches_r(folder, case, lazy):
    frame, expected, options = read(folder / case["data"]), case["expected"], case.get("options", {})
    if case["verb"] == "regcal" and "family" in options:
        options = {"method": "standard"} | options  # R's values are the textbook's.
    if isinstance(options.get("cluster"), list):
        options = options | {"cluster": pl.struct(options["cluster"])}
    verb = getattr((frame.lazy() if lazy else frame).mecor, case["verb"])
    model = term(case["outcome"], folder), case["predictors"] and [term(each, folder) for each in case["predictors"]]
    # lme4 stops its search early, and R uses the observed information where we use the expected.
    by_lme4 = case["verb"] == "mle" or case["name"] == "calibration efficient"
    to_jackknife = 0.1 if case["verb"] == "debias" else 0.08
    for inference in {"sandwich", "delta", "zerovar", "fieller"} & set(expected) or {"sandwich"}:
        # Some cases leave out how the subset was drawn, or have differential error.
        with ignoring(pm.DroppedRowsWarning, pm.AssumptionWarning, pm.NonRandomSubsetWarning):
            table = verb(*model, inference=inference, **options)
        table = table[[table["term"].to_list().index(name) for name in expected["term"]]]
        wanted = {name: expected[name] for name in ("estimate", "naive_estimate")} | expected.get(inference, {})
        if case["name"] == "delayed entry":
            # R's calibration ignores the risk sets, so its jackknife is of another estimator. See test_risk_sets.py.
            distance = abs(table["estimate"].to_numpy() - wanted.pop("estimate"))
            assert (distance < np.array(wanted.pop("std_error")) / 2).all()
        for column, values in wanted.items():
            if column != "std_error":
                tolerances = {"rtol": 0, "atol": 1e-4 if by_lme4 else 1e-7}
            else:
                tolerances = {"rtol": to_jackknife if inference == "sandwich" else 0.03 if by_lme4 else 1e-6}
            np.testing.assert_allclose(table[column].to_numpy(), np.array(values, dtype=float), **tolerances)
