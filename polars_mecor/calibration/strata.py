"""Put the outcome model's strata into the calibration, by adding copies of its variables centred within them.

The means are found once, and serve every resample too. That is exact if a resample takes strata whole, so strata that
are too small for their means to be taken as known become clusters.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from polars_mecor.calibration.centring import (
    CentredSample,
    Centring,
    means,
    on_all_rows,
    on_subset,
    subset_only_entry,
    varying,
    with_copies,
)
from polars_mecor.calibration.fixed_effects import with_absorbed
from polars_mecor.calibration.leverage import has_many_terms, with_leverage
from polars_mecor.contract import Job, Method
from polars_mecor.errors import MecorError
from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.chunks import Chunk
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import ErrorProne, Layout, Model, Subset, View
from polars_mecor.rows.products import calibration_entries, with_products
from polars_mecor.rows.sample import Sample
from polars_mecor.rows.subset import SubsetDesign

T = TypeVar("T")
FEWEST_AS_CLUSTERS = 20
"""The fewest strata that can serve as clusters."""
SMALL_STRATUM = 20
"""The rows in a typical stratum, up to which it is small."""
FEW_VALIDATED = 10
"""The subset's rows in a typical stratum, up to which their mean is too noisy to be taken as known."""


@dataclass
class OneChunk:
    """A source whose rows are held in memory, as one chunk."""

    chunk: Chunk
    held: bool = True

    def reduce(self, work: Callable[[Iterable[Chunk]], T], merge: Callable[[T, T], T]) -> T:
        return work([self.chunk])


def with_strata(model: Model, job: Job, method: Method) -> tuple[Model, list[Sample]]:
    """Give the model and its samples, with centred copies for each calibration. A fit of the true values has none."""
    samples = list(job.samples)
    resampled = "bootstrap" in job.options.inference
    if job.family.absorbs:
        model, samples[0] = with_absorbed(model, samples[0], resampled=resampled)
    elif job.family.linear and has_many_terms(model) and _errors_differ_by_row(model, method, samples[0]):
        model, samples[0] = with_leverage(model, samples[0], resampled=resampled)
    if job.family.absorbs or model.truth is not None:
        return model, samples
    for number, sample in enumerate(samples):
        calibrations = _calibrations_by_subset(model, number, method.replicates)
        if model.layouts[number].stratum is None or not calibrations or not sample.totals.sums:
            continue
        rows = Stratified(model, sample, number)
        layout, columns = rows.with_views(calibrations, by_count=method.replicates == "any")
        layouts = (*model.layouts[:number], layout, *model.layouts[number + 1 :])
        model = with_products(replace(model, layouts=layouts), squares=not job.family.linear)
        samples[number] = rows.as_sample(model.layouts[number], columns, resampled=resampled)
    return model, samples


def _errors_differ_by_row(model: Model, method: Method, sample: Sample) -> bool:
    """Say whether a method takes out an error variance that is weighted or unequal, so that leverages are needed."""
    total = sample.totals.pooled()
    weighted = not np.allclose(total.squared_weights * total.rows, total.weight**2, atol=0)
    studies = [each for each in model.studies if each.random and (method.replicates != "first" or not each.measures)]
    return method.verb != "mle" and any(weighted or each.measures or each.row_sd is not None for each in studies)


def _calibrations_by_subset(model: Model, sample: int, replicates: str) -> dict[Subset | None, list[ErrorProne]]:
    """List the studies that are calibrated in a sample, by the subset that they use. None stands for all rows.

    `replicates` is the method's way of using them. Unless it is "first", they are used in all rows too.
    """
    studies = [study for study in model.studies if study.sample == sample and study.coef is None]
    by_subset: dict[Subset | None, list[ErrorProne]] = {study.subset: [study] for study in studies if study.subset}
    for study in studies:
        if not study.measures or (study.kind == "Replicates" and replicates != "first"):
            by_subset.setdefault(None, []).append(study)
    return by_subset


class Stratified:
    """One sample's rows, with the strata numbered through all groups."""

    def __init__(self, model: Model, sample: Sample, number: int) -> None:
        """Read the rows of the `sample`, which has this `number` among the model's samples."""
        self._model, self._sample, self._number = model, sample, number
        self._rows = rows = HeldSample.gather(sample, None, canonical=False)
        self._counts = np.array(rows.patterns, dtype=np.intp).reshape(len(rows.patterns), -1).T[:, rows.pattern]
        """Each row's pattern, with shape (slots, rows)."""
        self._stratum, self._places = _number_strata(rows)
        self._strata_are_clusters = number == 0 and sample.cluster_group is None and self._small_and_many()

    def with_views(
        self, calibrations: Mapping[Subset | None, Sequence[ErrorProne]], *, by_count: bool
    ) -> tuple[Layout, list[Array]]:
        """Give the sample's layout with centred copies for each subset, and the columns of the entries that those add.

        `by_count` says that a calibration on all rows uses the mean of however many replicates a person has.
        """
        layout = self._model.layouts[self._number]
        views: dict[Subset | None, View] = {}
        columns: list[Array] = []
        for subset, studies in calibrations.items():
            views[subset], added = self._view(subset, studies, len(layout.entries) + len(columns), by_count)
            columns += added
        return with_copies(layout, views, len(columns)), columns

    def as_sample(self, layout: Layout, added: Sequence[Array], *, resampled: bool) -> Sample:
        """Make a sample of these rows with the `added` columns, whose origins are 0."""
        cluster_group = self._places[0] if self._strata_are_clusters else self._sample.cluster_group
        return CentredSample(self._sample, OneChunk(self._chunk(added)), layout, cluster_group, resampled=resampled)

    def _sizes(self, subset: Subset | None) -> Array:
        """Count the rows of a subset, or all rows, in each stratum."""
        inside = None if subset is None else self._counts[subset[0]] >= subset[1]
        return np.bincount(self._stratum, inside, self._places.shape[1])

    def _small_and_many(self) -> bool:
        """Say whether the strata are small, and in every group many enough to be clusters."""
        subsets = [study.subset for study in self._model.studies if study.measures and study.is_internal]
        all_rows = self._sizes(None)
        validated = [self._sizes(subset) for subset in subsets]
        group = self._places[0]
        groups = np.unique(group)
        if any(np.bincount(group, sizes > 0)[groups].min() < FEWEST_AS_CLUSTERS for sizes in (all_rows, *validated)):
            return False
        return _typical(all_rows) <= SMALL_STRATUM or any(_typical(sizes) <= FEW_VALIDATED for sizes in validated)

    def _view(
        self, subset: Subset | None, studies: Sequence[ErrorProne], first: int, by_count: bool
    ) -> tuple[View, list[Array]]:
        """Centre the entries of the calibrations on one subset. Describe the copies, and give their columns.

        The copies become the entries of z from `first` on, and are followed by the rows' leverages on their strata.
        """
        used = list(dict.fromkeys(j for study in studies for j in calibration_entries(self._model, study)))
        if subset is None:
            centrings = self._centre_on_all_rows(studies, used, by_count)
        else:
            (study,) = studies
            unseen = subset_only_entry(study)
            if unseen not in used:
                used.append(unseen)
            centrings = self._centre_on_subset(study, used, unseen)

        shifts = np.concatenate([centring.shifts for centring in centrings], axis=1)
        borrowed = np.zeros(self._rows.n_groups, bool)
        borrowed[np.unique(self._places[0])] = [centring.borrowed for centring in centrings]
        view = View(
            centred={j: first + place for place, j in enumerate(used)},
            share=first + len(used),
            places=self._places,
            shifts=shifts,
            borrowed=borrowed,
            counts_leverage=self._sample.cluster_group is None and not self._strata_are_clusters,
        )
        copies = [self._rows.z[j] - shift[self._stratum] for j, shift in zip(used, shifts, strict=True)]
        return view, [*copies, np.concatenate([centring.share for centring in centrings])]

    def _centre_on_all_rows(self, studies: Sequence[ErrorProne], used: list[int], by_count: bool) -> list[Centring]:
        """Centre the entries `used` on all rows, in each group."""
        values, counts = self._values_to_average(studies, used, by_count)
        if len(self._model.studies) > 1:
            for study in studies:
                if self._modified_in_small_strata(study, None):
                    raise MecorError(
                        f"An interaction of {study.substitute!r} with a variable that differs within strata needs "
                        f"each stratum's true mean, and {study.kind} can't give that for strata of under "
                        f"{FEW_VALIDATED} rows. Correct that covariate alone, or fit each level of the variable with "
                        "by=."
                    )
        return [
            on_all_rows(values[:, span], stratum, weight, {place: count[span] for place, count in counts.items()})
            for span, stratum, weight in self._groups()
        ]

    def _centre_on_subset(self, study: ErrorProne, used: list[int], unseen: int) -> list[Centring]:
        """Centre the entries `used` on a study's subset, in each group. Only the subset has the entry `unseen`."""
        values, _ = self._values_to_average([study], used, by_count=False)
        borrow = self._modified_in_small_strata(study, study.subset)
        if study.measures and study.measures.selection:
            borrow |= _typical(self._sizes(study.subset)) < SMALL_STRATUM  # A weighted mean of a few rows is biased.
        inverse_chances = SubsetDesign(study, self._sample.totals).inverse_chances(self._rows, self._rows.group)
        return [
            on_subset(
                values[:, span],
                stratum,
                weight,
                inverse_chances[span],
                predictors=len(self._rows.layout.predictors) - 1,
                unseen=used.index(unseen),
                borrow=borrow,
            )
            for span, stratum, weight in self._groups()
        ]

    def _groups(self) -> Iterator[tuple[slice, Array, Array]]:
        """Give, for each group with rows, where those are, their strata numbered from 0, and their weights."""
        for group in np.unique(self._places[0]).tolist():
            span = self._rows.span(group)
            yield span, self._stratum[span] - self._stratum[span].min(), self._rows.weight[span]

    def _values_to_average(
        self, studies: Sequence[ErrorProne], used: list[int], by_count: bool
    ) -> tuple[Array, dict[int, Array]]:
        """Copy the entries `used`, with a person's mean for the first replicate where the calibration uses that.

        The gap is left as it is. Also give each row's number of replicates, by the place of each such mean.
        """
        values = self._rows.z[used]
        counts = {}
        for study in studies:
            measures = study.measures
            if measures and measures.gap is not None and (study.kind == "Calibration" or by_count):
                place, count = used.index(measures.first), self._counts[measures.slot]
                values[place] += self._rows.z[measures.gap] * (1 - 1 / np.maximum(count, 1))
                counts[place] = count
        return values, counts

    def _modified_in_small_strata(self, study: ErrorProne, subset: Subset | None) -> bool:
        """Say whether a study interacts with something that varies within strata that have few rows of the `subset`.

        A stratum's own intercept, times such a modifier, is not absorbed. It must not then be mostly noise.
        """
        if self._number or not study.interactions or _typical(self._sizes(subset)) >= FEW_VALIDATED:
            return False
        modifiers = self._rows.z[list(study.interactions.values())]
        stratum_means = means(modifiers, self._stratum, self._rows.weight, self._places.shape[1])
        return bool(varying(modifiers, self._stratum, stratum_means).any())

    def _chunk(self, added: Sequence[Array]) -> Chunk:
        """Give the rows as a chunk, measured from 0 again, with the `added` columns after the others."""
        rows, origin = self._rows, self._sample.totals.origin
        columns = [
            rows.z[j] + (origin[0, j] if len(origin) == 1 else origin[rows.group, j]) for j in rows.layout.stored
        ]
        cluster = None if self._sample.cluster_group is None else rows.cluster
        return Chunk(
            columns=[*columns, *added],
            counts=list(self._counts),
            group=rows.group if rows.n_groups > 1 else None,
            cluster=self._stratum if self._strata_are_clusters else cluster,
            weight=None if (rows.weight == 1).all() else rows.weight,
        )


def _number_strata(rows: HeldSample) -> tuple[Array, Array]:
    """Number the strata that have rows, through all groups.

    Give each row's new number, and each stratum's group and original number, with shape (2, strata).
    """
    code = rows.z[rows.layout.stratum].astype(np.intp)
    n_codes = int(code.max()) + 1
    if rows.n_groups == 1:
        occupied = np.bincount(code) > 0
        distinct, stratum = np.flatnonzero(occupied), (np.cumsum(occupied) - 1)[code]
    else:
        distinct, stratum = np.unique(rows.group * n_codes + code, return_inverse=True)
    return stratum, np.array(np.divmod(distinct, n_codes))


def _typical(sizes: Array) -> float:
    """Give the median, over rows, of the size of a row's stratum."""
    ordered = np.sort(sizes)
    return float(ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)])
