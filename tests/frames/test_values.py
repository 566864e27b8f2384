"""Values mean what they mean in Polars, and a refusal names the likely cause."""

import io
import warnings
from functools import reduce
from operator import mul

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.io.plugins import register_io_source

import polars_mecor as pm
from polars_mecor.frames.layout.design import Design
from polars_mecor.frames.read.extremes import Extremes
from polars_mecor.frames.source import fetch
from tests.helpers import OTHERS, PEOPLE, VALIDATION, fit_standard, ignoring, same

row = pl.int_range(pl.len())
MODEL = "y ~ Validation(s, x) + "
A1C = (5.6 + pl.col("z") / 5).round(1).alias("a1c")
SAS_ZERO = 2.0**-260


@pytest.mark.parametrize(
    ("written", "expr"),
    [
        ("a1c >= 5.7", pl.col("a1c") >= 5.7),
        ("5.7 == a1c", pl.col("a1c") == 5.7),
        ("a1c < cut", pl.col("a1c") < 5.7),
        ("-a1c > -5.7", -pl.col("a1c") > -5.7),
        ("a1c - 5.7 >= 0", pl.col("a1c") - 5.7 >= 0),
        ("abs(a1c) >= 57 / 10", pl.col("a1c").abs() >= 5.7),
    ],
)
def test_a_threshold_on_float32(written, expr):
    wide = PEOPLE.with_columns(A1C)
    narrow, formula, context = wide.cast({"a1c": pl.Float32}), f"{MODEL}I({written})", {"cut": 5.7}
    expected = pm.regcal(wide, "y", [VALIDATION, expr])["estimate"]
    for data in narrow, pm.Partitions([wide[:200], narrow[200:]]):
        np.testing.assert_allclose(pm.regcal(data, formula, context=context)["estimate"], expected)


def test_a_threshold_in_external_data_of_another_type():
    def fitted(dtype):
        other = OTHERS.with_columns(A1C.cast(dtype))
        return pm.regcal(PEOPLE.with_columns(A1C), "y ~ External(s, x, o) + I(a1c >= 5.7)", context={"o": other})

    same(fitted(pl.Float32), fitted(pl.Float64))


@pytest.mark.parametrize("kind", ["polars", "pandas", "csv"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("ill ~ Validation(s, x) + C(arm)", {"family": "binomial", "weights": "visits"}),
        ("y ~ Validation(s, x) + I(visits > 0)", {"by": "arm"}),
        ("Surv(time, died) ~ Validation(s, x)", {"family": "cox"}),
        ("Validation(q, y_ref, differential=arm) ~ arm", {}),
    ],
)
def test_the_zeros_of_sas(kind, formula, options):
    names = ["ill", "arm", "visits", "died"]
    clean = PEOPLE.cast(dict.fromkeys(names, pl.Float64))
    frame = clean.with_columns(pl.col(names).replace(0, SAS_ZERO))
    data = {"polars": frame, "pandas": frame.to_pandas(), "csv": pl.read_csv(frame.write_csv().encode())}[kind]
    with ignoring(pm.MecorWarning):
        got, expected = (fit_standard(each, formula, **options).tidy() for each in (data, clean))
    same(got, expected)
    assert got["n_obs"].equals(expected["n_obs"])


def test_the_logarithm_of_a_sas_zero_is_infinite():
    frame = PEOPLE.with_columns(pl.col("visits").cast(pl.Float64).replace(0, SAS_ZERO))
    with pytest.raises(pm.MecorError, match="infinite"):
        pm.regcal(frame, MODEL + "log(visits)")
    with pytest.raises(pm.MecorError, match="infinite"):
        pm.regcal(frame.to_pandas(), "y", [VALIDATION, pl.col("visits").log()])


@pytest.mark.parametrize(
    "code", [77, 99, 777, 7777, 8888, 999998, 99999999, 999.9, -9, -7, -32768, 65535, -(2**31), -(2**63), 9.96921e36]
)
@pytest.mark.parametrize("dtype", [pl.Float32, pl.Float64])
def test_a_code_of_any_size_is_named_with_a_remedy_that_works(code, dtype):
    frame = PEOPLE.with_columns(hours=pl.when(row % 50 == 0).then(float(code)).otherwise("clinic").cast(dtype))
    with pytest.warns(pm.SuspectDataWarning, match="'hours' is .* in 8 rows.*between 0 and 24") as caught:
        pm.regcal(pm.Partitions(frame.iter_slices(130)), MODEL + "hours")
    shown = float(str(caught[0].message).partition("replace(")[2].partition(",")[0])
    assert frame["hours"].replace(shown, None).null_count() == 8


def said(values):
    return [each.messages.item() for each in Extremes.of("a", np.array(values, dtype=float)).cautions("a")]


def test_several_codes_and_a_single_one():
    assert "is 7777 or 9999 in 3 rows" in said([*range(200), 7777, 9999, 9999])[0]
    assert "is 7 or 9 in 5 rows" in said([1, 2] * 50 + [7, 7, 9, 9, 9])[0]
    assert "is 99999 in 1 row," in said([*range(200), 99999])[0]


def test_ordinary_columns_are_not_taken_for_codes():
    rng = np.random.default_rng(0)
    columns = [[-1, 1] * 9, [-1, 0, 1] * 9, [0, 99] * 9, [*range(256)] * 2, [*range(18, 100)] * 2, [7, 8, 9] * 9]
    for _ in range(100):
        columns += [rng.poisson(rng.uniform(0.5, 8), 300), (rng.normal(size=300) * rng.uniform(1, 60)).round()]
        columns += [np.exp(rng.normal(3, 1, 300)).round()]
    assert not [message for column in columns for message in said(column)]


AGE = (18 + row % 72).cast(pl.String).replace("89", "89 or older").alias("age")


def test_a_number_with_one_labelled_value():
    frame = PEOPLE.with_columns(AGE, x=pl.col("x").fill_null(pl.col("w")))
    for data in frame.cast({"age": pl.Categorical}), frame.to_pandas().astype({"age": "category"}):
        with pytest.warns(pm.SuspectDataWarning, match="all but '89 or older' are numbers"):
            pm.regcal(data, "y", [VALIDATION, "age"])
    with pytest.raises(pm.MecorError, match="and also '89 or older'"):
        pm.regcal(frame, "y", [VALIDATION, "age"])
    many = pl.concat([PEOPLE] * 2).with_columns(pay=row.cast(pl.String).replace("0", "none").cast(pl.Categorical))
    with pytest.raises(pm.MecorError, match="most of them numbers"):
        pm.regcal(many, "y", [VALIDATION, "pay"])


@pytest.mark.parametrize("lazy", [False, True])
def test_a_series_of_variances(lazy):
    data = PEOPLE.lazy() if lazy else PEOPLE
    for series in PEOPLE["w_variance"], PEOPLE["w_variance"].to_pandas():
        with pytest.raises(pm.MecorError, match="pass the name of their column"):
            pm.regcal(data, "y", pm.AssumedVariance("w", series))
    with pytest.warns(pm.SuspectDataWarning, match="pass the name of their column"):
        pm.regcal(data, "y", pm.AssumedVariance("w", PEOPLE["w_variance"].to_numpy()))
    assert pm.regcal(data, "y", pm.AssumedVariance("w", pl.Series([0.1, 0.2]))).height == 4


@pytest.mark.parametrize("level", ["active", "placebo"])
def test_a_differential_model_names_its_level(level):
    named = pl.col("arm") == level
    frame = PEOPLE.with_columns(arm=pl.col("arm").replace_strict({0: "placebo", 1: "active"}))
    frame = frame.with_columns(q=pl.when(named).then(0.5 + 1.3 * pl.col("y")).otherwise(0.8 * pl.col("y")))
    coef = {"Intercept": 0, "q": 0.8, f"arm[{level}]": 0.5, f"q:arm[{level}]": 0.5}
    active, placebo = (frame.filter(arm=each)["y"].mean() for each in ("active", "placebo"))
    table = pm.moments(frame, "MeasErrorExt(q, coef, differential=arm) ~ arm", context={"coef": coef})
    np.testing.assert_allclose(table["estimate"], [active, placebo - active])


ODD = {
    "bytes among numbers": [b"\xff", 1, None, 2.5] * 100,
    "bytes": [b"\xff", b"a"] * 200,
    "complex": np.arange(400) * 1j,
    "long": np.arange(400, dtype=np.longdouble),
    "periods": pd.period_range("2020", periods=400, freq="M"),
    "intervals": pd.interval_range(0, 400),
    "lists": [[1], "a", {"b": 1}, {2}] * 100,
    "objects": [object()] * 400,
    "surrogates": ["\ud800"] * 400,
    "no categories": pd.Categorical([None] * 400),
    "empty dicts": [{}] * 400,
    "arrays": [np.eye(2)] * 400,
}


@pytest.mark.parametrize("name", ODD)
def test_an_odd_pandas_column_that_is_not_used(name):
    frame = PEOPLE.to_pandas().assign(odd=ODD[name])
    fit = pm.fit(frame, MODEL + "z", method="standard")
    same(fit.tidy(), pm.regcal(PEOPLE, MODEL + "z"))
    assert len(fit.augment(frame)) == 400


def test_odd_pandas_columns_that_are_used():
    frame = PEOPLE.to_pandas()
    odd = frame.assign(
        arm=pd.arrays.SparseArray(frame["arm"]), z=frame["z"].astype(">f8"), site=frame["site"].str.encode("ascii")
    )
    odd = pd.concat([odd, frame[["w", "w"]]], axis=1).assign(odd=ODD["bytes among numbers"])
    same(pm.regcal(odd, MODEL + "arm + z + site"), pm.regcal(PEOPLE, MODEL + "arm + z + site"))
    with pytest.raises(pm.MecorError, match="more than one column named 'w'"):
        pm.regcal(odd, MODEL + "w")
    with pytest.raises(pm.MecorError, match="'odd' has type Object"):
        pm.regcal(odd, MODEL + "odd")


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum(["DEAD", "ALIVE"])])
@pytest.mark.parametrize(
    ("outcome", "family"), [("died", "binomial"), ("Surv(time, died)", "cox"), ("died", "gaussian")]
)
def test_an_outcome_in_words(outcome, family, dtype):
    frame = PEOPLE.with_columns(pl.col("died").replace_strict({True: "DEAD", False: "ALIVE"}, return_dtype=dtype))
    with pytest.raises(pm.MecorError, match=r"'ALIVE', 'DEAD'.*== 'ALIVE' or .* == 'DEAD'.*I\(died == ") as caught:
        pm.regcal(frame, f"{outcome} ~ Validation(s, x)", family=family)
    assert "decimal" not in str(caught.value)
    mended = outcome.replace("died", "I(died == 'DEAD')")
    same(*(pm.regcal(a, f"{b} ~ Validation(s, x)", family=family) for a, b in [(frame, mended), (PEOPLE, outcome)]))


@pytest.mark.parametrize(
    ("text", "remedy"),
    [("1,5", "decimal_comma"), ("<0.1", "limit of detection"), ("y", "header is repeated"), ("5%", "unit")],
)
def test_each_kind_of_text_has_its_remedy(text, remedy):
    with pytest.raises(pm.MecorError, match=remedy):
        pm.regcal(PEOPLE.with_columns(PEOPLE["y"].cast(pl.String).scatter(7, text)), "y", VALIDATION)


SMALL = PEOPLE.select("s", "x", größe="y").head(40)
CSV = SMALL.write_csv()
FILES = {
    "a title": (("Export,,\n" + CSV).encode(), "skip_rows="),
    "two titles": (("Export,2024,final\nBy site,,\n" + CSV).encode(), "skip_rows="),
    "a bare title": (("Export\n" + CSV).encode(), "skip_rows="),
    "a line for Excel": (("sep=,\n" + CSV).encode(), "skip_rows="),
    "semicolons": (SMALL.write_csv(separator=";").encode(), "separator=';'"),
    "tabs": (SMALL.write_csv(separator="\t").encode(), r"separator='\\t'"),
}


@pytest.mark.parametrize("way", FILES)
def test_a_csv_read_the_wrong_way(way):
    content, remedy = FILES[way]
    options = {"encoding": "utf8-lossy", "truncate_ragged_lines": True}
    for read in pl.read_csv, pl.scan_csv:
        with pytest.raises(pm.MecorError, match=remedy):
            pm.regcal(read(io.BytesIO(content), **options), "größe", VALIDATION)


@pytest.mark.parametrize(
    ("frame", "name", "ending"),
    [
        (SMALL, "Grösse", "The columns are 's', 'x', 'größe'. Did you mean 'größe'?"),
        (SMALL, "weight", "The columns are 's', 'x', 'größe'."),
        (SMALL.select("x"), "weight", "The columns are 'x'."),
    ],
)
def test_a_missing_column_lists_those_that_are_there_and_blames_no_file(frame, name, ending):
    with pytest.raises(pm.MecorError) as caught:
        pm.regcal(frame, name, pm.AssumedVariance("x", 0.1))
    assert str(caught.value) == f"There is no column {name!r} in the data. {ending}"


def test_a_typographic_minus():
    frame = PEOPLE.with_columns(pl.col("y").cast(pl.String).str.replace("^-", "−"))
    same(pm.regcal(frame, "y", VALIDATION), pm.regcal(PEOPLE, "y", VALIDATION))


def test_values_in_another_encoding():
    content = PEOPLE.with_columns(pl.col("site").replace("east", "Zürich")).write_csv().encode("windows-1252")
    with pytest.raises(pm.MecorError, match="(?i)utf-?8"):
        pm.regcal(pl.scan_csv(content), MODEL + "site")


WIDE = PEOPLE.with_columns(**{f"c{j}": pl.col("z") + j for j in range(30)})
MANY = pl.selectors.matches(r"^c\d")


@pytest.mark.parametrize(
    "model",
    [
        [MODEL + "(" + " + ".join(f"c{j}" for j in range(30)) + ")^9"],
        [MODEL + " * ".join(f"c{j}" for j in range(30))],
        [MODEL + "ns(c1, 300) + ns(c2, 300)"],
        ["y", reduce(mul, [f"c{j}" for j in range(30)], VALIDATION)],
        ["y", reduce(mul, [MANY] * 6, VALIDATION)],
    ],
)
def test_too_many_terms_are_refused_before_they_are_built(model, monkeypatch):
    monkeypatch.delattr(Design, "derive")
    with pytest.raises(pm.MecorError, match="at most"):
        pm.regcal(WIDE, *model)


@pytest.mark.parametrize(
    "study",
    [pm.Replicates(["a", "b"]), pm.Calibration("s", ["a", "b"]), pm.AssumedVariance("a", 0.05), pm.Replicates("ab")],
)
def test_two_values_in_a_study_of_random_error(study):
    frame = PEOPLE.with_columns(a=(pl.col("w") > 0) + 1, b=(pl.col("w2") > 0) + 1).with_columns(
        ab=pl.concat_list("a", "b")
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        pm.regcal(frame, "y", study)
    assert any("misclassification" in str(each.message) for each in caught)


@pytest.mark.parametrize("dtype", [pl.Float32, pl.Float64])
@pytest.mark.parametrize(
    "options", [{}, {"inference": "bootstrap", "n_boot": 9}, {"outcome": "ill", "family": "binomial"}]
)
def test_sums_that_round_anew_in_each_pass(dtype, options, monkeypatch):
    """Polars' Float32 sums of 3,000 values each move by up to 2e-6 of their size."""
    monkeypatch.setattr(fetch, "BUDGET", 500)
    rng, frame = np.random.default_rng(0), PEOPLE.with_columns(total=(5000 + 100 * pl.col("z")).cast(dtype))

    def scan(names, predicate, n_rows, batch_size):
        yield frame.with_columns((pl.col("total") * rng.normal(1, 1e-6, 400)).cast(dtype)).select(names)

    arguments = {"outcome": "y", "predictors": [VALIDATION, "total"]} | options
    got, expected = (pm.regcal(data, **arguments) for data in (register_io_source(scan, schema=frame.schema), frame))
    same(got, expected, 1e-3, ["estimate"])
