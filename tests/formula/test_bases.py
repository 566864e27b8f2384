"""Splines, polynomials and scales have R's values, however the rows arrive."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import patsy
import polars as pl
import pytest
from polars.io.plugins import register_io_source

import polars_mecor as pm
from polars_mecor.frames.source import fetch
from polars_mecor.frames.source.table import Table
from polars_mecor.numerics import quantiles as histogram
from tests.helpers import OTHERS, PEOPLE, REFERENCE, VALIDATION, fit_standard, ignoring, people, same

COHORT = pl.read_csv(REFERENCE / "cohort.csv", infer_schema_length=None)
EXPECTED = json.loads((REFERENCE / "bases.json").read_text())
BEYOND = pl.DataFrame({"age": [-5, 130], "income": [-9.0, 12], "z": [-7.0, 7], "x": [-8.0, 8]}, strict=False)
SOME = COHORT[[*range(6), COHORT["age"].arg_min(), COHORT["income"].arg_max()]].select(BEYOND.columns)
MODEL = "y ~ Validation(s, x) + "


def columns(data, term, rows):
    """A term's columns in some rows, as learned from the data."""
    with ignoring(pm.MecorWarning):
        fit = pm.fit(data, f"y ~ {term} + AssumedVariance(w, 0)", method="standard")
    naming = fit._tables.naming
    wanted = list(map(pl.col, naming.entries[: fit.tidy().height - 2]))
    return naming.recipe.add_to(Table(rows), wanted).select(wanted).collect().to_numpy()


@pytest.mark.parametrize("term", EXPECTED)
@pytest.mark.parametrize("in_parts", [False, True])
def test_the_values_of_r(term, in_parts, monkeypatch):
    data = COHORT
    if in_parts:
        monkeypatch.setattr(fetch, "BUDGET", 500)
        monkeypatch.setattr(histogram, "MOST_BINS", 32)
        data = pm.Partitions([COHORT.clear(), *COHORT.sort("age").iter_slices(299)])
    got = columns(data, term, pl.concat([SOME, BEYOND], how="vertical_relaxed"))
    np.testing.assert_allclose(got, np.array(EXPECTED[term], dtype=float), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("kind", ["normal", "heaped", "narrow", "wide"])
def test_quantiles_are_exact(kind, monkeypatch):
    monkeypatch.setattr(histogram, "MOST_BINS", 64)
    normal = np.random.default_rng(0).normal(size=20_000)
    numbers = {"normal": normal, "heaped": normal.round(), "narrow": 1e9 + normal, "wide": np.sinh(90 * normal)}[kind]
    shares, parts = np.array([0.1, 0.5, 2 / 3]), np.array_split(numbers, 7)

    def counted(within=None):
        total = sum((histogram.Histogram.of(part, within) for part in parts), histogram.Histogram())
        assert len(total.bins) <= 64
        return total

    search = histogram.Search.of(counted(), shares)
    while not search.done:
        search = search.narrowed(counted(search.histogram))
    np.testing.assert_allclose(search.quantiles, np.quantile(numbers, shares), rtol=1e-15)


@pytest.mark.parametrize("term", ["poly({}, 4)", "ns({}, 4)", "scale({})"])
def test_a_far_origin_loses_no_digits(term):
    frame = COHORT.with_columns(far=pl.col("age") + 2_000_000_000)
    near, far = (columns(pm.Partitions(frame.iter_slices(100)), term.format(name), frame) for name in ("age", "far"))
    np.testing.assert_allclose(far, near, atol=1e-6)


def with_spline(frame):
    """Another library's B-spline of z, with the knots of the main data."""
    design = patsy.dmatrix("bs(z, df=4) - 1", {"z": PEOPLE["z"].to_numpy()}).design_info
    values = np.asarray(patsy.build_design_matrices([design], {"z": frame["z"].to_numpy()})[0])
    return frame.hstack(pl.DataFrame(values, schema=["b1", "b2", "b3", "b4"]))


WITHIN = OTHERS.filter(pl.col("z").is_between(-1, 2))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ Validation(s, x) + {}", {"inference": "bootstrap", "n_boot": 20, "seed": 0, "cluster": "clinic"}),
        ("y ~ Validation(s, x) + {}", {"by": "half", "weights": "weight"}),
        ("y ~ Validation(s, x) + {} * arm", {}),
        ("y ~ Validation(s, x) + half + half:{}", {}),
        ("y ~ Validation(s, x) * {}", {}),
        ("y ~ External(s, x, other) + {}", {}),
        ("Surv(time, died) ~ Replicates(w, w2) + {}", {"family": "cox"}),
    ],
)
def test_one_basis_serves_every_group_draw_and_frame(formula, options):
    frame, options = with_spline(PEOPLE), options | {"context": {"other": with_spline(WITHIN)}}
    with ignoring(pm.MecorWarning):
        got, expected = (
            fit_standard(frame, formula.format(z), **options) for z in ("bs(z, df=4)", "(b1 + b2 + b3 + b4)")
        )
    for figure in "estimate", "std_error":
        np.testing.assert_allclose(got.tidy()[figure].sort(), expected.tidy()[figure].sort(), rtol=1e-6)
    new = with_spline(WITHIN)
    np.testing.assert_allclose(got.augment(new)[:, -1], expected.augment(new)[:, -1], rtol=1e-6)


def test_as_an_auxiliary_variable():
    expected = pm.regcal(with_spline(PEOPLE), "y", pm.Validation("s", "x", auxiliary=["b1", "b2", "b3", "b4"]))
    same(pm.regcal(PEOPLE, "y ~ Validation(s, x, auxiliary=bs(z, df=4))"), expected, 1e-7)


@pytest.mark.parametrize("missing", [None, float("nan")])
@pytest.mark.parametrize("term", ["ns(z, 5)", "bs(z, 6)", "poly(z, 2)", "scale(z)"])
def test_a_missing_value_stays_missing(term, missing):
    frame = PEOPLE.with_columns(PEOPLE["z"].clone().scatter(0, missing))
    with pytest.warns(pm.DroppedRowsWarning, match="'z' in 1"):
        fit = pm.fit(frame, MODEL + term, method="standard")
    same(fit.tidy(), pm.regcal(frame[1:], MODEL + term))
    assert fit.augment(frame.with_columns(x=None))["x_calibrated"].is_null().arg_true().to_list() == [0]


def test_names():
    table = pm.regcal(PEOPLE, MODEL + "splines::ns(z, df = 2) + scale(years):half")
    assert table["term"][2:].to_list() == [
        "ns(z, df=2)[1]",
        "ns(z, df=2)[2]",
        "scale(years):half[a]",
        "scale(years):half[b]",
    ]


def test_within_the_budget_the_query_runs_once(monkeypatch):
    monkeypatch.setattr(histogram, "MOST_BINS", 32)
    scans = []

    def scan(names, predicate, n_rows, batch_size):
        scans.append(names)
        yield PEOPLE.select(names)

    formula = MODEL + "ns(z, 3) + poly(years, 2)"
    same(pm.regcal(register_io_source(scan, schema=PEOPLE.schema), formula), pm.regcal(PEOPLE, formula))
    assert len(scans) == 1


def test_what_workers_return_does_not_grow_with_the_rows():
    class Measured(ThreadPoolExecutor):
        most = 0

        def submit(self, *arguments):
            future = super().submit(*arguments)
            self.most = max(self.most, len(pickle.dumps(future.result())))
            return future

    frame, formula = people(200_000), MODEL + "ns(z, 3) + poly(years, 2)"
    with Measured(1) as executor:
        same(pm.regcal(pm.Partitions(frame.iter_slices(100_000), executor), formula), pm.regcal(frame, formula), 1e-7)
    assert executor.most < 17 * histogram.MOST_BINS


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("ns(visits, 8)", "'visits' has many ties"),
        ("ns(z, knots=c(0, 50))", "strictly between"),
        ("ns(z, 3, Boundary.knots=c(20, 80))", "No value of 'z'"),
        ("ns(z, 3, intercept=TRUE)", "collinear"),
        ("ns(z, 2.5)", "whole number"),
        ("bs(z, df=2)", "3 or more"),
        ("ns(z, 100000)", "500 terms"),
        ("poly(arm, 2)", "more than 2 distinct values"),
        ("poly(z, years, degree=2)", "'years'|too many"),
        ("scale(I(0 * z))", "is constant"),
        ("ns(site, 3)", "'site' should hold numbers"),
        ("ns(log(visits), 2)", "infinite"),
        ("I(scale(z)^2)", "predictor of its own"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(pm.MecorError, match=message):
        pm.regcal(PEOPLE, MODEL + term)


def test_the_slope_is_that_of_plain_powers():
    expected = pm.regcal(PEOPLE, "y", [VALIDATION, "z", (pl.col("z") ** 2).alias("square")])
    same(pm.regcal(PEOPLE, MODEL + "poly(z, 2)")[1], expected[1])
