"""Add to each row its calibrated value of a curve's variable, and the bends of that value.

They are no linear combinations of z, so they need entries of their own, and a new pass for their totals.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import dot
from polars_mecor.core.bases.functions import BasisFunction, evaluate
from polars_mecor.core.curves.knots import bends, sketches
from polars_mecor.core.measurement.calibration import calibrate
from polars_mecor.core.model import Entry, ErrorProne, Layout, Model
from polars_mecor.core.scan.chunks import Chunk
from polars_mecor.core.scan.derived import Derived
from polars_mecor.core.scan.preview import Previewed
from polars_mecor.core.scan.sample import Sample, Source, add
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.core.stages.quantities import Values
from polars_mecor.errors import MecorError


def with_calibrated(inputs: Inputs, sample: Sample, *, resampled: bool) -> tuple[Model, Sample]:
    """Calibrate a curve's variable, place its knots among the calibrated values, and add the new entries."""
    model, layout = inputs.model, inputs.model.layouts[0]
    assert model.curve is not None and model.curved is not None
    source: Source = Derived(sample.source, _Calibration.of(inputs, model.curved), keep=True)
    (sketch,) = sketches(source, model.curve.basis, _last_column, 1)
    functions = model.curve.measured
    if not inputs.problems.all_failed.all():
        try:
            functions = bends(model.curve.basis, model.curved.name, sketch)
        except MecorError as error:
            raise MecorError(f"{error} That is of its calibrated values, which vary less than true ones.") from error
    source = Derived(source, partial(_add_bends, functions), keep=True)

    middle = sketch.histogram.quantiles(np.array([0.5])) if len(sketch.histogram.bins) else np.zeros(1)
    origins = np.concatenate([middle, *evaluate(functions, middle)])
    first, size = len(layout.entries), len(origins)
    if inputs.family.absorbs:
        source = _with_centred_copies(source, layout, size)
        origins = np.pad(origins, (0, size))
    added = range(first, first + len(origins))
    layout = replace(
        layout,
        entries=layout.entries + (Entry(centred=False),) * len(added),
        only_for_tests=layout.only_for_tests | set(added),
    )
    curve = replace(model.curve, true=functions, calibrated=first, columns=tuple(added[-size:]))
    origin = sample.totals.origin
    return replace(model, curve=curve, layouts=(layout, *model.layouts[1:])), Sample(
        Previewed(source, layout) if isinstance(sample.source, Previewed) else source,
        layout,
        n_groups=len(origin),
        cluster_group=sample.cluster_group,
        survey=sample.survey,
        resampled=resampled,
        origin=np.hstack([origin, np.tile(origins, (len(origin), 1))]),
    )


@dataclass
class _Calibration:
    """Appends the calibrated value to chunks. It is NaN in a group that failed."""

    layout: Layout
    intercept: Array
    """Each group's intercept, for the predictors in the user's units."""
    slopes: Array
    """Shape (predictors but the intercept, groups)."""
    strata: "_StratumIntercepts | None"

    @classmethod
    def of(cls, inputs: Inputs, study: ErrorProne) -> "_Calibration":
        calibrations, layout = calibrate(inputs), inputs.totals.layout
        rows = calibrations.rows(Values())[..., inputs.model.studies.index(study), :]
        rows = np.where(inputs.problems.all_failed[:, None], np.nan, rows)
        shift = calibrations.centres[:, study.entry] - dot(rows, inputs.totals.origin[:, layout.predictors])
        stratified = study.subset in inputs.model.layouts[study.sample].views
        strata = _StratumIntercepts(inputs, study, rows) if stratified else None
        return cls(layout, rows[:, 0] + shift, rows[:, 1:].T.copy(), strata)

    def __call__(self, chunk: Chunk) -> Chunk:
        columns = dict(zip(self.layout.stored, chunk.columns, strict=True))
        group = np.zeros(1, np.intp) if chunk.group is None else chunk.group
        value = np.zeros(len(chunk)) + self.intercept[group]
        for entry, slope in zip(self.layout.predictors[1:], self.slopes, strict=True):
            value += slope[group] * columns[entry]
        if self.strata and self.layout.stratum:
            value += self.strata.of(group, columns[self.layout.stratum].astype(np.intp))
        return replace(chunk, columns=[*chunk.columns, value])


class _StratumIntercepts:
    """How far each stratum's calibration lies above the others. A straight model can ignore that, but a curve can't."""

    def __init__(self, inputs: Inputs, study: ErrorProne, coefficients: Array) -> None:
        """Find each stratum's mean residual, in the sample on which the calibration was fitted."""
        assert study.measures is not None
        layout, measures = inputs.model.layouts[study.sample], study.measures
        view = layout.views[study.subset]
        response = measures.later(layout.identity) if study.kind == "Replicates" else layout.identity[measures.first]
        residual = (response - np.nan_to_num(coefficients) @ layout.identity[layout.predictors])[:, list(view.centred)]
        group, stratum = view.places
        self._grouped = inputs.samples[study.sample].batch > 1
        self._n_strata, self._from_main = layout.n_strata + 1, layout.from_main_strata
        keys = group * self._n_strata + stratum
        order = np.argsort(keys)
        self._keys, self._values = keys[order], dot(residual[group], view.shifts.T)[order]

    def of(self, group: Array, stratum: Array) -> Array:
        """Look up some rows of the main data. A stratum that external data lack is taken to be an average one."""
        keys = group * self._grouped * self._n_strata + (
            stratum if self._from_main is None else self._from_main[stratum]
        )
        places = self._keys.searchsorted(keys).clip(max=len(self._keys) - 1)
        return np.where(self._keys[places] == keys, self._values[places], 0)


def _last_column(chunk: Chunk) -> list[Array]:
    return chunk.columns[-1:]


def _add_bends(functions: Sequence[BasisFunction], chunk: Chunk) -> Chunk:
    """Append the bends of a chunk's last column. In a group that failed it is NaN, which must not enter any sum."""
    *others, value = chunk.columns
    if chunk.group is not None:
        value = np.nan_to_num(value)
    return replace(chunk, columns=[*others, value, *evaluate(functions, value)])


def _with_centred_copies(source: Source, layout: Layout, size: int) -> Source:
    """Append copies of the last `size` columns, centred within absorbed strata. One pass finds their means."""
    assert layout.stratum is not None
    stratum = layout.stored.index(layout.stratum)
    sums = source.reduce(partial(_sum_by_stratum, stratum, layout.n_strata, size), add)
    return Derived(source, partial(_add_centred, stratum, sums[1:] / np.where(sums[0] > 0, sums[0], 1)), keep=False)


def _sum_by_stratum(stratum: int, n_strata: int, size: int, chunks: Iterable[Chunk]) -> Array:
    """Add up the weights, and the last `size` columns times them, by the column in the place `stratum`."""
    sums = np.zeros((1 + size, n_strata))
    for chunk in chunks:
        places, weight = chunk.columns[stratum].astype(np.intp), 1.0 if chunk.weight is None else chunk.weight
        np.add.at(sums[0], places, weight)
        for total, column in zip(sums[1:], chunk.columns[-size:], strict=True):
            np.add.at(total, places, column * weight)
    return sums


def _add_centred(stratum: int, means: Array, chunk: Chunk) -> Chunk:
    places = chunk.columns[stratum].astype(np.intp)
    copies = [column - mean[places] for column, mean in zip(chunk.columns[-len(means) :], means, strict=True)]
    return replace(chunk, columns=[*chunk.columns, *copies])
