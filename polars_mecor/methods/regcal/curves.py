"""Regression calibration for a curve, restated as the standard method on a model with one study for each term.

1. Calibrate the true value X on a curve in the substitute, and call the result m. A straight calibration would turn a
   true line into a curve wherever the exposure is skewed.
2. Take each column b of the basis at m, as the substitute for b(X).
3. As its reference take b(m) + b′(m) e + c e², where e = X − m and c is the leading coefficient of the parabola that is
   nearest to b. Replicates give e plus noise. That is unbiased for e, and its square is scaled to the mean of e².

The standard method then allows for the sampling error in m, and for whatever m missed: the spread of X about it, a bend
in the calibration, the strata, or the risk sets. The reference is exact for a line or a parabola, and smooths a sharper
bend. b(X) itself would smooth none, but would double the standard errors with three terms, and do far worse with more.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from polars_mecor.calibration.calibrate import regression
from polars_mecor.errors import MecorError
from polars_mecor.fitting.components import Regression
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.bases import BasisFunction, evaluate
from polars_mecor.numerics.linalg import dot
from polars_mecor.numerics.quantiles import Histogram
from polars_mecor.rows.chunks import Chunk
from polars_mecor.rows.curves import bends, sketches
from polars_mecor.rows.kinds import NUMBER
from polars_mecor.rows.model import Entry, ErrorProne, Layout, Model
from polars_mecor.rows.preview import Previewed
from polars_mecor.rows.products import with_products
from polars_mecor.rows.sample import Derived, Sample, Source


def on_calibrated_values(
    inputs: Inputs, samples: Sequence[Sample], *, resampled: bool
) -> tuple[Model, list[Sample], Sequence[BasisFunction]]:
    """Give the restated model, its samples, and the bends of the calibrated value. The `inputs` ignore any strata."""
    model, study = inputs.model, inputs.model.curved
    assert model.curve is not None and study is not None
    fit = regression(inputs, study)
    coefficients, noise = _calibration(inputs, study, fit), _noise_ratio(inputs, study, fit)
    sources = [
        Derived(each.source, partial(_calibrate, each.totals.layout, coefficients), keep=True) for each in samples
    ]
    (sketch,) = sketches(sources[0], model.curve.basis, _last_column, 1)
    try:
        functions = bends(model.curve.basis, study.name, sketch) if len(sketch.histogram.bins) else model.curve.measured
    except MecorError as error:
        raise MecorError(f"{error} The values are the calibrated ones, which vary less than true ones.") from error

    parabolas = _parabolas(functions, sketch.histogram)
    restated = _restated(model, study, samples)
    new_samples = []
    for number, (sample, calibrated) in enumerate(zip(samples, sources, strict=True)):
        layout, restate = (
            restated.layouts[number],
            partial(_restate, model.layouts[number], study, number, functions, parabolas, noise),
        )
        source: Source = Derived(calibrated, restate, keep=True)
        source = Previewed(source, layout) if isinstance(sample.source, Previewed) else source
        new_samples.append(
            Sample(
                source,
                layout,
                n_groups=sample.totals.batch,
                cluster_group=sample.cluster_group,
                survey=sample.survey,
                resampled=resampled,
            )
        )
    return restated, new_samples, functions


def _restated(model: Model, study: ErrorProne, samples: Sequence[Sample]) -> Model:
    """Give each of a curve's terms a study, whose reference has a new slot and a new entry, as has any true value.

    In every sample the substitute moves to a new entry too. A seed deals the rows by it, since the calibrated values
    may round differently from one run to the next.
    """
    assert study.measures is not None
    n_slots = len(next(iter(samples[study.sample].totals.sums)))
    slots = range(n_slots, n_slots + len(study.terms))
    layouts, known = [], study.kind in ("Validation", "External")
    for number, layout in enumerate(model.layouts):
        stored = layout.entries[: len(layout.stored) + 1]  # The products follow these, and are asked for anew.
        references = [Entry(slot=slot) for slot in slots if number == study.sample]
        entries = (*stored, Entry(), *references, *(references if known else ()))
        derived = {*study.terms, *range(len(stored) + 1, len(entries))}
        layouts.append(replace(layout, entries=entries, auxiliary={}, only_for_tests=layout.only_for_tests | derived))
    first = len(model.layouts[study.sample].stored) + 2
    of_terms = [
        ErrorProne(
            kind=study.kind if known else "Calibration",
            name=model.corrected_terms[term],
            substitute=study.substitute,
            entry=term,
            measures=replace(
                study.measures,
                slot=slot,
                first=first + place,
                gap=None,
                sum_of_squares=None,
                exact=first + len(slots) + place if known else None,
            ),
            scale=NUMBER if place else study.scale,
        )
        for place, (term, slot) in enumerate(zip(study.terms, slots, strict=True))
    ]
    others = [each for each in model.studies if each is not study]
    model = replace(model, layouts=tuple(layouts), studies=(*others, *of_terms), auxiliary=(), curve=None)
    return with_products(model, squares=False)


def _calibration(inputs: Inputs, study: ErrorProne, fit: Regression) -> Array:
    """Give the calibration in the user's units. Its shape is (predictors, groups), and a group that failed has NaN.

    One calibration on external data may serve all groups, and then there is one column.
    """
    assert study.measures is not None
    totals, coefficients = inputs.samples[study.sample], fit.value.copy()
    origin = totals.origin[:, totals.layout.predictors]
    coefficients[:, 0] += totals.origin[:, study.measures.first] - dot(coefficients, origin)
    return np.where(inputs.problems.all_failed if totals.batch > 1 else False, np.nan, coefficients.T)


def _noise_ratio(inputs: Inputs, study: ErrorProne, fit: Regression) -> Array:
    """Give each group's variance of one measure about the truth, over that of the truth about its calibrated value.

    It is 0 for a reference. It is infinite if no row has two replicates to show it, so that e² is then left out.
    """
    measures, totals = study.measures, inputs.samples[study.sample]
    assert measures is not None
    if measures.sum_of_squares is None:
        return np.zeros(totals.batch)
    weights = {pattern[measures.slot]: np.zeros(totals.batch) for pattern in fit.fitted}
    for pattern in fit.fitted:
        weights[pattern[measures.slot]] += totals.sums[pattern].weight
    squares = totals.pooled(fit.fitted).sum(measures.sum_of_squares)
    within = squares / sum(weight * (count - 1) for count, weight in weights.items())
    # The first of a row's `Replicates` is the substitute, and no measure.
    share = sum(weight / (count - study.least + 1) for count, weight in weights.items()) / sum(weights.values())
    true = fit.sse / fit.fitted_weight - within * share
    return np.where(true > 0, within / true, np.inf)


def _parabolas(functions: Sequence[BasisFunction], histogram: Histogram) -> Array:
    """Give, for each bend, the square's coefficient in the parabola that is nearest to it where the values lie."""
    if not len(histogram.bins):
        return np.zeros(len(functions))
    points = histogram.quantiles(np.linspace(0.005, 0.995, 100))
    spread = points.std() or 1.0
    powers = np.vander((points - points.mean()) / spread, 3)
    return np.linalg.lstsq(powers, np.column_stack(evaluate(functions, points)))[0][0] / spread**2


def _calibrate(layout: Layout, coefficients: Array, chunk: Chunk) -> Chunk:
    """Append the calibrated value to a chunk."""
    columns = dict(zip(layout.stored, chunk.columns, strict=True))
    group = 0 if chunk.group is None or coefficients.shape[1] == 1 else chunk.group
    value = np.zeros(len(chunk)) + coefficients[0, group]
    for entry, slope in zip(layout.predictors[1:], coefficients[1:], strict=True):
        value += slope[group] * columns[entry]
    return replace(chunk, columns=[*chunk.columns, value])


def _last_column(chunk: Chunk) -> list[Array]:
    return chunk.columns[-1:]


def _restate(
    layout: Layout,
    study: ErrorProne,
    sample: int,
    functions: Sequence[BasisFunction],
    parabolas: Array,
    noise: Array,
    chunk: Chunk,
) -> Chunk:
    """Turn a chunk whose last column is the calibrated value into one of the restated model."""
    measured = dict(zip(layout.stored, chunk.columns, strict=False))
    calibrated = chunk.columns[-1] if chunk.group is None else np.nan_to_num(chunk.columns[-1])
    terms = [calibrated, *evaluate(functions, calibrated)]
    columns = [*(measured | dict(zip(study.terms, terms, strict=True))).values(), measured[study.entry]]
    if sample != study.sample:
        return replace(chunk, columns=columns)

    assert study.measures is not None
    count = chunk.counts[study.measures.slot]
    in_subset = count >= study.least
    rows = np.flatnonzero(in_subset)
    residual = measured[study.measures.first][rows] - calibrated[rows]
    if study.measures.gap is not None:
        # That gives the mean of the later replicates, or of them all if none is the substitute.
        residual += measured[study.measures.gap][rows] * (1 if study.kind == "Replicates" else 1 - 1 / count[rows])
    square = residual**2 / (
        1 + noise[0 if chunk.group is None else chunk.group[rows]] / (count[rows] - study.least + 1)
    )
    slopes = [1.0, *evaluate(functions, calibrated[rows], slope=True)]
    for term, slope, of_square in zip(terms, slopes, [0, *parabolas], strict=True):
        columns.append(np.zeros(len(chunk)))
        columns[-1][rows] = term[rows] + slope * residual + of_square * square
    if study.kind in ("Validation", "External"):
        true = measured[study.measures.first][rows]
        for values in (true, *evaluate(functions, true)):
            columns.append(np.zeros(len(chunk)))
            columns[-1][rows] = values
    return replace(chunk, columns=columns, counts=[*chunk.counts, *[in_subset.view(np.int8)] * len(terms)])
