"""A call costs what its model needs: unused columns cost nothing, and one that is too large is refused at once."""

import pickle
import re
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_mecor as pm
from polars_mecor.analysis import size
from tests.helpers import PEOPLE, VALIDATION, people, same

pytestmark = pytest.mark.filterwarnings("ignore::polars_mecor.MecorWarning")
ROW = pl.int_range(pl.len())
WIDE = people(4000).with_columns(
    row=ROW, few=ROW // 8, level=pl.format("l{}", ROW % 20), many=pl.format("{}m", ROW % 400)
)


def grid(n):
    return pm.AssumedVariance("s", list(np.linspace(0, 0.05, n)))


def peak(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("predictors", "options", "words"),
    [
        ([VALIDATION, "many"], {"by": "row"}, "4,000 groups, 401 terms.*identifier in by="),
        ([grid(5000), "many"], {}, "5,000 points of the grid, 401 terms.*coarser"),
        ([grid(100), "level"], {"inference": "bootstrap", "n_boot": 10**6}, "1,000,000 draws.*Lower n_boot="),
        ([grid(5000), "level"], {"cluster": "row"}, "4,000 clusters"),
    ],
)
def test_too_large_a_call_is_refused_before_it_takes_memory(predictors, options, words):
    def refused():
        with pytest.raises(pm.MecorError, match=words):
            pm.regcal(WIDE, "y", predictors, **options)

    assert peak(refused) < 50e6


@pytest.mark.parametrize(
    "call",
    [
        lambda: pm.regcal(WIDE, "y", [VALIDATION, "level"], by="row"),
        lambda: pm.regcal(WIDE, "y", [grid(2000), "level"]),
        lambda: pm.regcal(WIDE, "y", [grid(50), "level"], cluster="row"),
    ],
)
def test_the_estimate_is_near_the_peak(call, monkeypatch):
    measured = peak(call)
    monkeypatch.setattr(size, "MOST_BYTES", 0)
    with pytest.raises(pm.MecorError) as refusal:
        call()
    assert measured / 2 < 1e9 * float(re.search(r"about (\S+) GB", str(refusal.value))[1]) < 2 * measured


def test_a_lack_of_memory_is_our_error(monkeypatch):
    monkeypatch.setattr("polars_mecor.pipeline.analyse", lambda *_: np.empty(2**57))
    with pytest.raises(pm.MecorError, match="more memory than the process has"):
        pm.regcal(PEOPLE, "y", VALIDATION)


CALLS = [
    lambda data: pm.regcal(data, "y", [VALIDATION, cs.matches("^z$"), pl.col("site") == "east"]),
    lambda data: pm.regcal(data, "y ~ Validation(s, x) + site", by="half"),
    lambda data: pm.shares(data, pm.Validation(pl.col("s") > 0, pl.col("x") > 0)),
]


@pytest.mark.parametrize("call", CALLS)
def test_workers_are_sent_only_the_columns_that_are_used(call):
    class Measured(ThreadPoolExecutor):
        sent = 0

        def submit(self, *arguments):
            self.sent += len(pickle.dumps(arguments))
            return super().submit(*arguments)

    def sent(frame):
        with Measured(1) as executor:
            same(call(pm.Partitions([frame[:200], frame[200:].lazy()], executor)), call(PEOPLE))
            return executor.sent

    unused = {"notes": pl.format("{}" + "x" * 2000, "y"), "model": pl.Series([object()] * len(PEOPLE), dtype=pl.Object)}
    assert sent(PEOPLE.with_columns(**unused)) < 1.1 * sent(PEOPLE)


@pytest.mark.parametrize("call", CALLS)
def test_unused_columns_of_pandas_are_not_converted(call):
    class Counted:
        reads = 0

        def __str__(self):
            Counted.reads += 1
            return "text"

    frame = PEOPLE.to_pandas().assign(notes=Counted())
    same(call(frame), call(PEOPLE))
    assert not Counted.reads
    assert pm.fit(frame, "y", VALIDATION, method="regcal").augment(frame)["notes"][0] == "text"


@pytest.mark.parametrize("options", [{}, {"by": "half"}])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_order_of_rows_nulls_no_term(family, options):
    frame = people(1500).with_columns(pl.col("ill").cast(pl.Int8) * (pl.col("site") != pl.col("site").max()))
    orders = (frame.sort("site", descending=each) for each in (False, True))
    found = [pm.regcal(rows, "ill", VALIDATION * "site", family=family, **options) for rows in orders]
    assert found[0]["estimate"][0] is not None
    np.testing.assert_allclose(*(each["estimate"].to_numpy() for each in found), rtol=1e-5)
