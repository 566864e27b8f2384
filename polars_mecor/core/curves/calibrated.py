"""Regression calibration for a curve, restated as the standard method on a model with one study for each term.

1. Calibrate the true value X on a curve in the substitute, and call the result m. A straight calibration would turn a
   true line into a curve wherever the exposure is skewed.
2. Take each column b of the basis at m, as the substitute for b(X).
3. As its reference take the tangent b(m) + b′(m) (X − m). That is linear in X, so any unbiased measure can stand for X.

The standard method then allows for the sampling error in m, and for whatever m missed: a bend in the calibration, the
strata, or the risk sets. A line is its own tangent, so it is estimated as well as in a straight model. What a tangent
leaves out, b″ (X − m)² / 2, smooths a sharp bend.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import dot
from polars_mecor.core.bases.functions import BasisFunction, evaluate
from polars_mecor.core.curves.knots import bends, sketches
from polars_mecor.core.measurement.calibration import regression
from polars_mecor.core.model import Entry, ErrorProne, Layout, Model
from polars_mecor.core.scan.chunks import Chunk
from polars_mecor.core.scan.derived import Derived
from polars_mecor.core.scan.preview import Previewed
from polars_mecor.core.scan.sample import Sample, Source
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.core.views.products import with_products
from polars_mecor.errors import MecorError


def on_calibrated_values(
    inputs: Inputs, samples: Sequence[Sample], *, resampled: bool
) -> tuple[Model, list[Sample], Sequence[BasisFunction]]:
    """Give the restated model, its samples, and the bends of the calibrated value. The `inputs` ignore any strata."""
    model, study = inputs.model, inputs.model.curved
    assert model.curve is not None and study is not None
    coefficients = _calibration(inputs, study)
    sources = [
        Derived(each.source, partial(_calibrate, each.totals.layout, coefficients), keep=True) for each in samples
    ]
    (sketch,) = sketches(sources[0], model.curve.basis, _last_column, 1)
    try:
        functions = bends(model.curve.basis, study.name, sketch) if len(sketch.histogram.bins) else model.curve.measured
    except MecorError as error:
        raise MecorError(f"{error} The values are the calibrated ones, which vary less than true ones.") from error

    restated = _restated(model, study, samples)
    new_samples = []
    for number, (sample, calibrated) in enumerate(zip(samples, sources, strict=True)):
        layout, restate = restated.layouts[number], partial(_restate, model.layouts[number], study, number, functions)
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
    """Give each of a curve's terms a study, whose reference has a new entry and a new slot.

    In every sample the substitute moves to a new entry too. A seed deals the rows by it, since the calibrated values
    may round differently from one run to the next.
    """
    assert study.measures is not None
    n_slots = len(next(iter(samples[study.sample].totals.sums)))
    slots = range(n_slots, n_slots + len(study.terms))
    layouts = []
    for number, layout in enumerate(model.layouts):
        entries = (*layout.entries, Entry(), *(Entry(slot=slot) for slot in slots if number == study.sample))
        derived = {*study.terms, *range(len(layout.entries) + 1, len(entries))}
        layouts.append(replace(layout, entries=entries, auxiliary={}, only_for_tests=layout.only_for_tests | derived))
    first = len(model.layouts[study.sample].entries) + 1
    of_terms = [
        ErrorProne(
            kind="External" if study.sample else "Validation",
            name=model.corrected_terms[term],
            substitute=study.substitute,
            entry=term,
            measures=replace(study.measures, slot=slot, first=first + place, gap=None, sum_of_squares=None),
            step=None if place else study.step,
        )
        for place, (term, slot) in enumerate(zip(study.terms, slots, strict=True))
    ]
    others = [each for each in model.studies if each is not study]
    model = replace(model, layouts=tuple(layouts), studies=(*others, *of_terms), auxiliary=(), curve=None)
    return with_products(model, squares=False)


def _calibration(inputs: Inputs, study: ErrorProne) -> Array:
    """Fit the calibration, in the user's units. Its shape is (predictors, groups), and a group that failed has NaN.

    One calibration on external data may serve all groups, and then there is one column.
    """
    assert study.measures is not None
    totals, coefficients = inputs.samples[study.sample], regression(inputs, study).value.copy()
    origin = totals.origin[:, totals.layout.predictors]
    coefficients[:, 0] += totals.origin[:, study.measures.first] - dot(coefficients, origin)
    return np.where(inputs.problems.all_failed if totals.batch > 1 else False, np.nan, coefficients.T)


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


def _restate(layout: Layout, study: ErrorProne, sample: int, functions: Sequence[BasisFunction], chunk: Chunk) -> Chunk:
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
    true = measured[study.measures.first][rows]
    if study.measures.gap is not None:
        # That is the mean of the later replicates, or of them all if none is the substitute.
        true = true + measured[study.measures.gap][rows] * (1 if study.kind == "Replicates" else 1 - 1 / count[rows])
    for term, slope in zip(terms, [1.0, *evaluate(functions, calibrated[rows], slope=True)], strict=True):
        tangent = np.zeros(len(chunk))
        tangent[rows] = term[rows] + slope * (true - calibrated[rows])
        columns.append(tangent)
    return replace(chunk, columns=columns, counts=[*chunk.counts, *[in_subset.view(np.int8)] * len(terms)])
