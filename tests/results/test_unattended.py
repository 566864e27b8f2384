"""What a script that nobody watches relies on: limits on size, one set of columns, and text that prints anywhere."""

import ast
import math
from itertools import count

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm
from tests.helpers import CALLS, PEOPLE, ROOT, VALIDATION, fit_standard, ignoring

SHARES = {"outcome": pm.Validation("high", pl.col("x") > 0), "method": "shares"}
FINE = np.linspace(0.8, 1, 400)
ONLY_READ = {"expressions.py", "table.py", "text.py", "values.py", "tables.py", "charts.py", "panels.py"}
"""The files that have other characters in what they search for, or draw in a chart."""


@pytest.mark.parametrize(
    ("study", "options", "message"),
    [
        (VALIDATION, {"inference": "bootstrap", "n_boot": 10**6 + 1}, "n_boot= may be 1,000,000"),
        (pm.AssumedVariance("w", 0.2), {"method": "simex", "n_sim": 10**9}, "n_sim= may be 100,000"),
        (pm.AssumedVariance("w", 0.2), {"method": "simex", "lambdas": count(1)}, "lambdas= may have 1,000"),
        (pm.AssumedVariance("w", range(10**12)), {}, "100,000 values"),
        (pm.AssumedVariance("w", reliability=np.full((400, 400), 0.8)), {}, "100,000 points"),
        (pm.AssumedAccuracy("high", sensitivity=FINE, specificity=FINE), {"method": "mle"}, "100,000 points"),
        (pm.AssumedModel("w", pl.DataFrame({"Intercept": 0, "w": np.ones(100_001)})), {}, "100,000 points"),
        (pm.AssumedVariance("w", FINE), {"inference": "bootstrap", "n_boot": 10**5, "by": "clinic"}, "25 groups, 400"),
    ],
)
def test_sizes_past_the_limits_are_refused(study, options, message):
    with pytest.raises(pm.MecorError, match=message):
        fit_standard(PEOPLE, "y", study, **options)


def test_crossing_has_a_limit():
    with pytest.raises(pm.MecorError, match="511 terms"):
        pm.fit(PEOPLE, "y", math.prod("abcdefgh", start=VALIDATION), method="standard")


def test_the_sizes_of_a_subset_have_a_limit():
    with pytest.raises(pm.MecorError, match="100,000 values"):
        pm.fit(PEOPLE, **CALLS["debias"]).precision(count(1))


@pytest.mark.parametrize("by", [None, "half"])
def test_each_frame_has_one_schema(by):
    names = ["validation method", "validation efficient", "blup", "mle", "simex", "outcome", "differential", "cox"]
    with ignoring(pm.MecorWarning):
        fits = [pm.fit(PEOPLE, **CALLS[name], by=by) for name in [*names, "debias", "logistic accuracy"]]
        fits.append(pm.fit(PEOPLE, "y", pm.Validation("high", pl.col("x") > 0), method="debias", by=by))
        shares = pm.fit(PEOPLE, **SHARES, by=by)
    for frame in ("tidy", "naive", "glance", "warnings"):
        pl.concat([getattr(fit, frame)() for fit in [*fits, shares]])
    pl.concat([fit.diagnostics() for fit in fits])
    pl.concat([fit.error_model() for fit in fits[:8]])
    pl.concat([shares.tidy(), *(fit.contrast({fit.tidy()["term"][-1]: 2}) for fit in fits)])
    assert fits[-1].glance()["sensitivity"].equals(fits[-1].diagnostics()["sensitivity"])
    assert fits[-1].glance()["sensitivity"].min() > 0.8


def test_a_key_may_have_the_name_of_a_column_that_its_method_leaves_blank():
    fit = pm.fit(PEOPLE, "y", VALIDATION, method="standard", by=pl.col("half").alias("sensitivity"))
    assert fit.glance()["sensitivity"].to_list() == fit.diagnostics()["sensitivity"].to_list() == ["a", "b"]


@pytest.mark.parametrize("call", [CALLS["debias"], SHARES])
def test_a_fit_prints_on_a_windows_console(call):
    fit = fit_standard(PEOPLE, **call, by=pl.col("arm").cast(pl.Datetime("us")))
    assert b"| estimate" in repr(fit).encode("cp1252")
    fit.summary().encode("cp1252")


def test_no_message_has_a_character_that_windows_lacks():
    found = []
    for path in (ROOT / "polars_mecor").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = [node.value for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
        for text in (each for each in texts if isinstance(each, str)):
            is_message = path.name not in ONLY_READ or ". " in text or text.endswith(".")
            if is_message and text.encode("cp1252", "ignore").decode("cp1252") != text:
                found.append(f"{path.name}: {text}")
    assert not found
