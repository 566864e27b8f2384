"""Broken and hidden files, partitions that differ, and what is sent to workers."""

import contextlib
import io
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest

import polars_mecor as pm
from tests.helpers import OTHERS, PEOPLE, VALIDATION, people, same

pytestmark = pytest.mark.filterwarnings("ignore::polars_mecor.MecorWarning")
PLAIN = PEOPLE.select("y", "s", "x", "z", "site")


def fitted(data, **options):
    return pm.regcal(data, "y", [VALIDATION, "z"], **options)


def cut_short(path):
    os.truncate(path, 500)


def emptied(path):
    os.truncate(path, 0)


def overwritten(path):
    content = path.read_bytes()
    path.write_bytes(content[:4] + b"x" * 200 + content[204:])


def unlinked(path):
    path.unlink()
    path.symlink_to(path.parent / "absent")


@pytest.mark.parametrize("name", ["{}.parquet", "k={0}/{0}.parquet"])
@pytest.mark.parametrize("which", ["a", "b"])
@pytest.mark.parametrize("damage", [cut_short, emptied, overwritten, unlinked])
def test_a_broken_file_is_named(damage, which, name, tmp_path):
    for letter in "abc":
        PLAIN.write_parquet(tmp_path / name.format(letter), mkdir=True)
    damage(tmp_path / name.format(which))
    with ThreadPoolExecutor(1) as pool:
        sources = [pm.Partitions.from_parquet, lambda folder: pm.Partitions.from_parquet(folder, executor=pool)]
        sources += {cut_short: [pl.scan_parquet, ds.dataset], overwritten: [pl.scan_parquet]}.get(damage, [])
        for source in sources if which == "b" else sources[:3]:
            with pytest.raises(pm.MecorError, match=f"{which}.parquet"):
                fitted(source(tmp_path))


def test_hidden_files_are_left_out_as_arrow_does(tmp_path):
    for file in ["part-0", "more/part-1", "_metadata", "._part-0", "_temporary/0/part-0", ".trash/part-0"]:
        PLAIN.write_parquet(tmp_path / file, mkdir=True)
    assert len(pm.Partitions.from_parquet(tmp_path).frames) == len(ds.dataset(tmp_path).files) == 2


@pytest.mark.parametrize("empty", [pl.lit(None, pl.String), pl.lit("NA"), pl.lit(np.nan), pl.lit(None, pl.Date)])
@pytest.mark.parametrize("first", [True, False])
def test_an_empty_column_takes_the_type_of_the_other_partitions(empty, first):
    frame = PLAIN.with_columns(label=pl.col("s") > 0, truth=pl.col("x") > 0, key=pl.int_range(pl.len()) % 2)
    full, blank = frame[:300], frame[300:].with_columns(x=None, truth=None, key=None)
    parts = [full, blank.with_columns(x=empty, truth=empty, key=empty)]
    parts, whole = pm.Partitions(parts[::-1] if first else parts), pl.concat([full, blank], how="vertical_relaxed")
    same(fitted(parts), fitted(whole))
    for study, by in [(pm.Validation("label", "truth"), "key"), (pm.Validation("label", ~pl.col("truth")), None)]:
        same(pm.shares(parts, study, by=by), pm.shares(whole, study, by=by))


@pytest.mark.parametrize("seed", range(8))
def test_merging_partitions_is_not_taken_for_a_change(seed):
    frame = people(600).sample(fraction=1, shuffle=True, seed=seed)
    with ThreadPoolExecutor(1) as pool:
        parts = pm.Partitions(frame.iter_slices(200), pool)
        same(*(pm.regcal(data, "y", VALIDATION * "site", by="half") for data in (parts, frame)))


def test_the_codes_of_a_category_are_refused_unless_an_enum_fixes_them():
    parts, site = pm.Partitions(PLAIN.iter_slices(200)), pl.col("site")
    for codes in (site.cast(pl.Categorical).to_physical(), site.cast(pl.Categorical).cat.physical() + 1):
        with pytest.raises(pm.MecorError, match="'site' uses a category's codes"):
            fitted(parts, by=codes)
    codes = site.cast(pl.Enum(PLAIN["site"].unique().sort())).to_physical()
    same(fitted(parts, by=codes), fitted(PLAIN, by=codes))


def test_external_frames_are_compared_by_their_values():
    def with_second(frame):
        return frame.select("y", "s", "x", "z", t=pl.col("z") + pl.col("s") - pl.col("s").mean() - pl.col("x").sin())

    main, external = with_second(people(600).with_columns(x="s")), with_second(OTHERS).drop_nulls()

    def both(other):
        return pm.regcal(main, "y", [pm.External("s", "x", external), pm.External("t", "z", other)])

    expected = both(external)
    copies = [external.reverse().lazy(), external.to_pandas(), pm.Partitions(external.iter_slices(50))]
    for copy in [*copies, external.select(external.columns[::-1])]:
        same(both(copy), expected)
    apart = both(external.with_columns(y=pl.col("y").reverse()))
    assert not np.allclose(apart["std_error"], expected["std_error"])


def test_bins_of_pandas_survive_arrow():
    frame = PLAIN.to_pandas().assign(z=lambda rows: pd.qcut(rows.z, 3))
    same(fitted(pa.Table.from_pandas(frame)), fitted(frame))


def test_any_stderr_will_do():
    class Log:
        def write(self, text): ...

        def flush(self): ...

    (closed := io.StringIO()).close()
    for stderr, progress in [(Log(), None), (Log(), True), (None, None), (None, True), (closed, None)]:
        with contextlib.redirect_stderr(stderr):
            found = fitted(PLAIN, progress=progress)
        same(found, fitted(PLAIN))


@pytest.mark.parametrize("verb", [pm.regcal, pm.debias])
def test_a_file_rewritten_after_a_curves_knots_were_found_is_noticed(verb, tmp_path):
    class Rewriting(ThreadPoolExecutor):
        def submit(self, *arguments):
            (future := super().submit(*arguments)).result()
            PLAIN.with_columns(pl.col("s", "x") * 2).write_csv(tmp_path / "a.csv")
            return future

    PLAIN.write_csv(tmp_path / "a.csv")
    with Rewriting(1) as pool:
        parts, formula = pm.Partitions([pl.scan_csv(tmp_path / "a.csv")], pool), "y ~ ns(Validation(s, x), df=3)"
        with pytest.raises(pm.MecorError, match="changed between two passes"):
            verb(parts, formula)
        same(verb(parts, formula), verb(pl.read_csv(tmp_path / "a.csv"), formula))
