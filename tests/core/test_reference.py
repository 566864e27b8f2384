"""Agreement with R, on the cases that reference/README.md describes."""

import json

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm
from tests.helpers import REFERENCE, ignoring

CASES = json.loads((REFERENCE / "cases.json").read_text())
FRAMES = {name: pl.read_csv(REFERENCE / name, infer_schema_length=None) for name in ("cohort.csv", "external.csv")}
SANDWICH_TO_JACKKNIFE = 0.08


def term(description):
    if isinstance(description, str):
        return description
    ((kind, arguments),) = description.items()
    return getattr(pm, kind)(**{key: FRAMES[value] if key == "data" else value for key, value in arguments.items()})


@pytest.mark.parametrize("lazy", [False, True], ids=["eager", "lazy"])
@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_matches_r(case, lazy):
    frame, expected, options = FRAMES[case["data"]], case["expected"], case.get("options", {})
    verb = getattr((frame.lazy() if lazy else frame).mecor, case["verb"])
    # lme4 stops its search early, and R uses the observed information where we use the expected.
    by_lme4 = case["verb"] == "mle" or case["name"] == "calibration efficient"
    for inference in {"sandwich", "delta", "zerovar", "fieller"} & set(expected):
        with ignoring(pm.DroppedRowsWarning):
            table = verb(term(case["outcome"]), [*map(term, case["predictors"])], inference=inference, **options)
        table = table[[table["term"].to_list().index(name) for name in expected["term"]]]
        for column, values in (
            {name: expected[name] for name in ("estimate", "naive_estimate")} | expected[inference]
        ).items():
            if column != "std_error":
                tolerances = {"rtol": 0, "atol": 1e-4 if by_lme4 else 1e-7}
            else:
                tolerances = {"rtol": SANDWICH_TO_JACKKNIFE if inference == "sandwich" else 0.03 if by_lme4 else 1e-6}
            np.testing.assert_allclose(table[column].to_numpy(), np.array(values, dtype=float), **tolerances)
