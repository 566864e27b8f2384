"""Comparisons, %in% and the limits on a formula's size."""

import operator
from decimal import Decimal

import polars as pl
import pytest

import polars_mecor as pm
from polars_mecor.formula.expressions import VariableReader
from polars_mecor.frames.source.table import Table
from tests.helpers import PEOPLE, ignoring, same

OPERATORS = {"==": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}
BIG = 2**53


def value(text, context=None, **columns):
    frame = pl.DataFrame(columns)
    reader = VariableReader.of(text, context or {}, Table(frame))
    return frame.select(reader.column(reader.tree)).to_series().to_list()


def terms(right):
    return pm.regcal(PEOPLE, f"y ~ Validation(s, x) + {right}")["term"].to_list()[2:]


@pytest.mark.parametrize("symbol", OPERATORS)
@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical])
def test_text_that_spells_a_missing_value_stays_missing(symbol, dtype):
    compare = getattr(operator, OPERATORS[symbol])
    a = pl.Series(["a", "b", "c", "NA", " n/a ", "", ".", None], dtype=dtype)
    expected = [compare(each, "b") for each in "abc"] + [None] * 5
    assert value(f"I(a {symbol} 'b')", a=a) == value(f"I(I(a) {symbol} b)", a=a, b=["b"] * 8) == expected
    assert value(f"I('b' {symbol} a)", a=a) == [compare("b", each) for each in "abc"] + [None] * 5


def test_na_is_a_value_if_it_is_named_or_declared():
    assert value("I(a == 'NA')", a=["NA", "US", ""]) == [True, False, None]
    declared = pl.Series(["NA", "US", ""], dtype=pl.Enum(["US", "NA", ""]))
    assert value("I(a > 'US')", a=declared) == [True, False, None]


def test_a_reference_in_words_keeps_its_gaps():
    words = {True: "yes", False: "no"}
    true = pl.when(pl.col("x").is_not_null()).then(pl.col("x") > 0)
    frame = PEOPLE.with_columns(true=true, said=true.replace_strict(words, default="NA"))
    with ignoring(pm.AssumptionWarning):
        got = pm.debias(frame, "y ~ Validation(high, I(said == 'yes'))")
        same(got.with_columns(term=pl.Series(["Intercept", "true"])), pm.debias(frame, "y ~ Validation(high, true)"))


def test_two_text_columns():
    assert value("I(a > b)", a=["10", "2.5", "NA"], b=["9", "2.50", "1"]) == [True, False, None]
    assert value("I(a == b)", a=["1", "x", str(BIG)], b=["x", "x", str(BIG + 1)]) == [False, True, False]
    dose = pl.Enum(["low", "high"])
    assert value("I(a < b)", a=pl.Series(["low", "high"], dtype=dose), b=["high", "low"]) == [True, False]
    with pytest.raises(pl.exceptions.InvalidOperationError, match="<0.1"):
        value("I(a > b)", a=["<0.1"], b=["9"])
    with pytest.raises(pm.MecorError, match="no one order"):
        value("I(a < b)", a=pl.Series(["low"], dtype=dose), b=pl.Series(["low"], dtype=pl.Enum(["low"])))


@pytest.mark.parametrize("dtype", [pl.Int64, pl.UInt64, pl.Decimal(20, 0), pl.String])
def test_large_whole_numbers_are_exact(dtype):
    a = pl.Series([BIG, BIG + 1, None]).cast(dtype)
    for text in (f"I(a == {BIG + 1})", f"I(a > {BIG}L)", "I(a == code)", "I(a >= b)", f"I(a %in% c(1, {BIG + 1}))"):
        assert value(text, {"code": BIG + 1}, a=a, b=[BIG + 1] * 3) == [False, True, None], text
    assert value(f"I(a < {10**400})", a=a) == [True, True, None]


def test_differences_of_whole_numbers_are_exact():
    a = pl.Series([2**60, 2**60 + 1], dtype=pl.UInt64)
    assert value("I(b - a == -1)", a=a, b=[2**60] * 2) == [False, True]
    assert value(f"I(-a < -{2**60})", a=a) == [False, True]
    assert value("I(a > 1)", a=[Decimal("1.2")]) == value("I(a > 1)", a=["1.2"]) == [True]


def test_a_column_of_whole_numbers_may_have_fractions_elsewhere():
    fit = pm.fit(PEOPLE, "y ~ Validation(s, x) + I(visits > 1)", method="standard")
    low, between, high = fit.augment(pl.DataFrame({"s": 0.0, "visits": [1.0, 1.2, 2.0]}))["x_calibrated"]
    assert low != between == high


def test_membership():
    assert value("I(a %in% c('x', 'y'))", a=["x", "z", "NA", None]) == [True, False, None, None]
    assert value("I(2 * (a %in% some))", {"some": [0.1, 3]}, a=pl.Series([0.1, 0.2], dtype=pl.Float32)) == [2, 0]
    assert terms("I(site %in% c('east', 'north'))") == ["I(site %in% c('east', 'north'))"]
    for text in ("I(2 * z %in% c(1))", "I(z %in% c())", "I(z %in% years)"):
        with pytest.raises(pm.MecorError):
            terms(text)


@pytest.mark.parametrize(
    ("nested", "written_out"),
    [
        ("z %in% site", "z:site"),
        ("site + z %in% site", "site / z"),
        ("(z + v) %in% (arm + years)", "z:arm:years + v:arm:years"),
        ("z * v %in% arm", "z + v:arm + z:v:arm"),
        ("z / v %in% arm", "z + z:v:arm"),
    ],
)
def test_in_nests_as_in_r(nested, written_out):
    got, expected = ([sorted(name.split(":")) for name in terms(each)] for each in (nested, written_out))
    assert got == expected


@pytest.mark.parametrize(
    "term",
    [
        "I(" + "+".join(["z"] * 400) + ")",
        "I(" + "+".join(["z"] * 30_000) + ")",
        "I(" + "-" * 20_000 + "z)",
        "log(" * 150 + "z" + ")" * 150,
        "(z+" * 1200 + "v" + ")" * 1200,
        "z+" * 60_000 + "z",
    ],
    ids=len,
)
def test_a_formula_past_the_limits_is_refused(term):
    with pytest.raises(pm.MecorError, match="one inside another|100,000 characters"):
        terms(term)


def test_a_formula_at_the_limits_is_read():
    assert value("I(" + "+".join(["z"] * 190) + " > 200)", z=[1.0, 2.0]) == [False, True]
    assert value("I(" + "(" * 60 + "z" + " + 1 > 1.5)" * 60 + ")", z=[0.0, 2.0]) == [False, True]
    assert terms("(" * 99 + "z" + ")" * 99) == ["z"]
    assert len(terms("scale(z, " + "-" * 150 + "1)")) == 1
