"""Frames as they arrive: each gives the clean result, or a message."""

import contextlib
import datetime
import io
from contextlib import nullcontext

import numpy as np
import pandas as pd
import polars as pl
import pyarrow.dataset
import pytest

import polars_mecor as pm
from tests.helpers import FIGURES, PEOPLE, REPLICATES, VALIDATION, ignoring, same

FRAME = PEOPLE.select("y", "s", "x", "z", "site", "w", "w2", "w3").with_columns(pl.col(pl.Float64).round(3))
row = pl.int_range(pl.len())


def fitted(frame, study=VALIDATION):
    return pm.regcal(frame, "y", [study, "z", "site"])


CLEAN = fitted(FRAME)


@pytest.mark.parametrize("missing", ["", " ", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", ".", " . "])
def test_measurements_held_as_text(missing):
    text = FRAME.with_columns(
        pl.format(" {}\u00a0", pl.col(name)).fill_null(missing).alias(name) for name in ("y", "s", "x", "w2", "w3")
    )
    same(fitted(text), CLEAN)
    same(fitted(text.lazy(), REPLICATES), fitted(FRAME, REPLICATES))
    same(
        fitted(text.with_columns(w=pl.concat_list(pl.col("w").cast(pl.String), "w2", "w3")), pm.Replicates("w")),
        fitted(FRAME, REPLICATES),
    )


def test_a_reference_that_is_empty_in_the_first_rows():
    frame = pl.read_csv(io.StringIO(FRAME.sort("x").write_csv()))
    assert frame.schema["x"] == pl.String
    same(fitted(frame), CLEAN)


@pytest.mark.parametrize("value", ["1,5", "<0.1", "1 000", "unknown"])
@pytest.mark.parametrize("column", ["y", "x"])
def test_other_text_is_shown(column, value):
    frame = FRAME.with_columns(
        pl.when(row == 300).then(pl.lit(value)).otherwise(pl.col(column).cast(pl.String)).alias(column)
    )
    with pytest.raises(pm.MecorError, match=f"'{column}' should hold numbers.*'{value}'"):
        fitted(frame.lazy())


def test_a_text_predictor_that_holds_numbers_is_ambiguous():
    frame = FRAME.with_columns(z=(row % 3).cast(pl.String))
    with pytest.raises(pm.MecorError, match=r"'z' is text that holds numbers.*pl.Float64.*pl.Categorical"):
        fitted(frame)
    assert "z" in fitted(frame.with_columns(pl.col("z").cast(pl.Float64)))["term"]
    assert "z[2]" in fitted(frame.with_columns(pl.col("z").cast(pl.Categorical)))["term"]


@pytest.mark.parametrize("blank", ["", "  ", "NA", None])
@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical])
def test_blank_text_is_missing(blank, dtype):
    frame = FRAME.with_columns(site=pl.when(row < 9).then(pl.lit(blank)).otherwise("site").cast(dtype))
    with pytest.warns(pm.DroppedRowsWarning, match="Dropped 9 of 400.*site"):
        same(fitted(frame), fitted(FRAME[9:]))


def test_blank_clusters_are_missing():
    frame = FRAME.with_columns(clinic=pl.when(row < 9).then(pl.lit(" ")).otherwise((row % 30).cast(pl.String)))
    with pytest.warns(pm.DroppedRowsWarning, match="Dropped 9 of 400.*clinic"):
        same(
            pm.regcal(frame, "y", VALIDATION, cluster="clinic"), pm.regcal(frame[9:], "y", VALIDATION, cluster="clinic")
        )


@pytest.mark.parametrize("options", [{"predictors": [VALIDATION, "site"]}, {"predictors": VALIDATION, "by": "site"}])
def test_levels_that_look_alike(options):
    one, other = {"south": "s\u00fcd"}, {"east": "East", "north": "north ", "south": "su\u0308d"}
    site = pl.when(row < 200).then(pl.col("site").replace(other)).otherwise(pl.col("site").replace(one))
    alike = "'East', 'east'. They"
    with pytest.warns(pm.SuspectDataWarning, match=f"'site' has levels that differ.*{alike}"):
        pm.regcal(FRAME.with_columns(site=site), "y", **options)


def test_an_identifier_is_refused_without_reading_it_all():
    seen = []

    def count(series):
        seen.append(len(series))
        return series

    big = pl.concat([FRAME.lazy()] * 10).join(pl.LazyFrame({"copy": range(5000)}), how="cross").with_row_index("id")
    big = big.with_columns(id=pl.format("p{}", pl.col("id").map_batches(count, pl.UInt32, is_elementwise=True)))
    with pytest.raises(pm.MecorError, match="500 terms at most. 'id' has too many levels.*identifier"):
        pm.regcal(big, "y", [VALIDATION, "id"])
    assert sum(seen) < 10_000_000


def test_levels_in_order_and_only_those_present():
    enum = pl.Enum(["unused", "south", "NA", "east"])
    frame = FRAME.with_columns(pl.col("site").replace("north", "NA").cast(enum))
    assert fitted(frame)["term"].to_list()[3:] == ["site[NA]", "site[east]"]
    same(fitted(FRAME.sort("site", descending=True).with_columns(pl.col("site").cast(pl.Categorical))), CLEAN)
    with ignoring(pm.DroppedRowsWarning):
        table = fitted(FRAME.with_columns(y=pl.when(pl.col("site") != "east").then("y")))
    same(table, fitted(FRAME.filter(pl.col("site") != "east")))


@pytest.mark.parametrize("dtype", [pl.Int8, pl.UInt16, pl.Int64, pl.Float32, pl.Decimal(10, 2)])
def test_numeric_types(dtype):
    whole = FRAME.with_columns((pl.col("y", "s", "x", "z") * 10 + 60).round())
    same(fitted(whole.with_columns(pl.col("y", "s", "x", "z").cast(dtype))), fitted(whole))


def test_booleans_and_expressions_and_selectors():
    expected = pm.regcal(FRAME.with_columns(high=(pl.col("z") > 0).cast(pl.Float64)), "y", [REPLICATES, "high"])
    same(
        pm.regcal(FRAME, pl.col("y"), [pm.Replicates(pl.selectors.starts_with("w")), (pl.col("z") > 0).alias("high")]),
        expected,
    )


@pytest.mark.parametrize(
    ("value", "remedy"),
    [
        (datetime.date(2020, 1, 1), "total_days"),
        (datetime.datetime(2020, 1, 1), "total_days"),
        (datetime.timedelta(1), "total_seconds"),
        ([1.0], "Replicates"),
    ],
)
def test_types_with_no_one_reading(value, remedy):
    with pytest.raises(pm.MecorError, match=f"'z' has type.*{remedy}"):
        fitted(FRAME.with_columns(z=pl.lit(value)))


@pytest.mark.parametrize("dtype", [pl.Null, pl.String, pl.Float64])
def test_a_column_of_nulls(dtype):
    with pytest.raises(pm.MecorError, match="no rows left.*'z' in 400"):
        fitted(FRAME.with_columns(z=pl.lit(None, dtype)))
    same(fitted(FRAME.with_columns(w3=pl.lit(None, dtype)), REPLICATES), fitted(FRAME, pm.Replicates(["w", "w2"])))


@pytest.mark.parametrize(
    "name", ["waist (cm)", "âge", "^s.*$", "*", "a[1]+b?", "estimate", "term", "n_obs", "y ~ x", "__mecor_1"]
)
def test_odd_names(name):
    for old in "y", "s", "x", "z":
        names = {each: name if each == old else each for each in ("y", "s", "x", "z")}
        table = pm.regcal(
            FRAME.rename(names).lazy(), names["y"], [pm.Validation(names["s"], names["x"]), names["z"], "site"]
        )
        assert table["term"].to_list()[1:3] == [names["x"], names["z"]]
        np.testing.assert_allclose(table.select(FIGURES), CLEAN.select(FIGURES))


@pytest.mark.parametrize("code", [-99, -999])
@pytest.mark.parametrize("column", ["y", "x", "z"])
def test_a_likely_missing_value_code(column, code):
    frame = FRAME.with_columns(pl.when(row < 3).then(code).otherwise(column).alias(column))
    with (
        ignoring(pm.WeakCalibrationWarning, pm.AssumptionWarning),
        pytest.warns(pm.FragileEstimateWarning, match="gross errors.*about 3 of") if column == "x" else nullcontext(),
        pytest.warns(pm.SuspectDataWarning, match=f"'{column}' is {code} in 3 rows"),
    ):
        fitted(frame)


def test_an_ordinary_value_is_not_taken_for_a_code():
    spread = (pl.col("z") * 40).round().clip(-99, 200)
    assert (FRAME.select(spread).to_series() == -99).sum() > 1
    assert fitted(FRAME.with_columns(spread)).height == 5


def test_pandas_and_arrow(tmp_path):
    frame = FRAME.to_pandas().set_index(np.arange(400)[::-1])
    frame["x"] = frame["x"].astype(object).where(frame["x"].notna(), "NA")
    frame = frame.assign(mixed=[{}, 1] * 200, huge=[10**40] * 400, alike=pd.Categorical([1, "1"] * 200))
    same(fitted(frame), CLEAN)
    frame["site"] = pd.Categorical(frame["site"], ["south", "unused", "east", "north"])
    assert fitted(frame)["term"].to_list()[3:] == ["site[east]", "site[north]"]
    same(fitted(FRAME.to_arrow()), CLEAN)
    pyarrow.dataset.write_dataset(
        FRAME.to_arrow(), tmp_path, format="parquet", partitioning=["site"], partitioning_flavor="hive"
    )
    same(fitted(pyarrow.dataset.dataset(tmp_path, partitioning="hive")), CLEAN)


TEXT = FRAME.write_csv()
SAVED = {
    "byte-order mark": "\ufeff" + TEXT,
    "windows line ends": TEXT.replace("\n", "\r\n"),
    "all quoted": FRAME.write_csv(quote_style="always"),
    "from R": FRAME.write_csv(null_value="NA", quote_style="non_numeric"),
    "from Stata": FRAME.write_csv(null_value="."),
    "from SPSS": FRAME.write_csv(null_value=" "),
    "spaces after commas": TEXT.replace(",", ", "),
    "semicolons": FRAME.write_csv(separator=";"),
    "decimal commas": FRAME.write_csv(decimal_comma=True),
    "tabs": FRAME.write_csv(separator="\t"),
    "blank rows at the end": TEXT + ",,,,,,,\n" * 3,
    "header repeated": TEXT + TEXT,
    "totals row": TEXT + "Total,1,1,1,,1,1,1\n",
}
READABLE = [
    "byte-order mark",
    "windows line ends",
    "all quoted",
    "from R",
    "from Stata",
    "from SPSS",
    "blank rows at the end",
]


@pytest.mark.parametrize("way", SAVED)
def test_a_csv_saved_another_way(way):
    frame = pl.read_csv(SAVED[way].encode(), infer_schema_length=None)
    with ignoring(pm.DroppedRowsWarning), contextlib.nullcontext() if way in READABLE else pytest.raises(pm.MecorError):
        same(fitted(frame), CLEAN)


def test_expressions_that_share_a_name_each_drop_their_rows():
    frame = FRAME.with_columns(z=pl.when(row >= 5).then("z"), y=pl.when(row < 370).then("y"))
    change = pl.col("z") - pl.col("y")
    with pytest.warns(pm.DroppedRowsWarning, match="Dropped 35 of 400"):
        same(pm.regcal(frame, change, [VALIDATION, "z"]), pm.regcal(frame[5:370], change, [VALIDATION, "z"]))


def test_fields_of_one_struct():
    frame = FRAME.select("y", "site", m=pl.struct("s", "x", "z"))
    s, x, z = (pl.col("m").struct.field(name) for name in "sxz")
    same(pm.regcal(frame, "y", [pm.Validation(s, x), z, "site"]), CLEAN)
