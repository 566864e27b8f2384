"""Put the outcome model's strata into the calibration, by adding copies of its variables centred within them.

The means are then fixed, in every resample too. That is exact if a resample takes strata whole, so strata that are too
small for their means to be taken as known become clusters.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.estimators.method import Job, Method
from polars_mecor.core.model import Entry, ErrorProne, Model, Subset, View
from polars_mecor.core.scan.chunks import Chunk
from polars_mecor.core.scan.held import HeldSample
from polars_mecor.core.scan.sample import Sample
from polars_mecor.core.views.centring import Centring, means, on_all_rows, on_subset, varying
from polars_mecor.core.views.products import calibration_entries, with_products
from polars_mecor.errors import MecorError

T = TypeVar("T")
MANY_STRATA = 20
SMALL = 20
"""The rows in a typical stratum, up to which it is small."""
FEW_VALIDATED = 10


@dataclass
class OneChunk:
    """A source whose rows are held."""

    chunk: Chunk
    held: bool = True

    def reduce(self, work: Callable[[Iterable[Chunk]], T], merge: Callable[[T, T], T]) -> T:
        return work([self.chunk])


def with_strata(model: Model, job: Job, method: Method) -> tuple[Model, list[Sample]]:
    """Give the model and its samples with a view for each calibration. A fit of the true values has none."""
    samples, replicates = list(job.samples), method.replicates
    if model.truth is not None:
        return model, samples
    for number, sample in enumerate(samples):
        keys = dict(_calibrated_on(model, number, replicates))
        if model.layouts[number].stratum is None or not keys or not sample.totals.sums:
            continue
        rows = Stratified(model, sample, number)
        clustered = not number and sample.cluster_group is None and rows.small()
        layout, columns, views = model.layouts[number], [], {}
        entries = list(layout.entries)
        for key, studies in keys.items():
            view, added = rows.view(key, studies, len(entries), by_count=replicates == "any")
            views[key] = replace(view, counts_leverage=sample.cluster_group is None and not clustered)
            entries += [Entry(centred=False)] * len(added)
            columns += added
        unread = layout.unread | set(range(len(layout.entries), len(entries)))
        layouts = list(model.layouts)
        layouts[number] = replace(layout, entries=tuple(entries), views=views, unread=unread)
        model = with_products(replace(model, layouts=tuple(layouts)), squares=not job.family.linear)
        origin = sample.totals.origin
        samples[number] = Sample(
            OneChunk(rows.chunk(columns, clustered)),
            model.layouts[number],
            n_groups=len(origin),
            cluster_group=rows.places[0] if clustered else sample.cluster_group,
            survey=sample.survey,
            resampled="bootstrap" in job.options.inference,
            origin=np.pad(origin, [(0, 0), (0, len(model.layouts[number].entries) - origin.shape[1])]),
        )
    return model, samples


def _calibrated_on(model: Model, sample: int, replicates: str) -> Iterator[tuple[Subset | None, list[ErrorProne]]]:
    own = [study for study in model.studies if (study.measures.sample if study.measures else 0) == sample]
    own = [study for study in own if study.coef is None]
    yield from ((study.subset, [study]) for study in own if study.subset)
    if implied := [each for each in own if not each.measures or (each.kind == "Replicates" and replicates != "first")]:
        yield None, implied


class Stratified:
    """One sample's rows, with the strata numbered through all groups."""

    def __init__(self, model: Model, sample: Sample, number: int) -> None:
        self._model, self._sample, self._number = model, sample, number
        self._rows = rows = HeldSample.gather(sample, None, canonical=False)
        self._counts = np.array(rows.patterns, dtype=np.intp).reshape(len(rows.patterns), -1).T[:, rows.pattern]
        code = rows.z[rows.layout.stratum].astype(np.intp)
        span = int(code.max()) + 1
        if rows.n_groups == 1:
            held = np.bincount(code) > 0
            found, self._stratum = np.flatnonzero(held), (np.cumsum(held) - 1)[code]
        else:
            found, self._stratum = np.unique(rows.group * span + code, return_inverse=True)
        self.places = np.array(np.divmod(found, span))

    def _sizes(self, subset: Subset | None) -> Array:
        """The rows of a subset, or all rows, in each stratum."""
        inside = None if subset is None else self._counts[subset[0]] >= subset[1]
        return np.bincount(self._stratum, inside, self.places.shape[1])

    def small(self) -> bool:
        """Whether the strata are small, and in every group many enough to be clusters."""
        subsets = [study.subset for study in self._model.studies if study.measures and not study.measures.sample]
        sizes = [self._sizes(subset) for subset in (None, *subsets)]
        groups = np.unique(self.places[0])
        many = all(np.bincount(self.places[0], each > 0)[groups].min() >= MANY_STRATA for each in sizes)
        return many and (_typical(sizes[0]) <= SMALL or any(_typical(each) <= FEW_VALIDATED for each in sizes[1:]))

    def view(
        self, key: Subset | None, studies: Sequence[ErrorProne], first: int, *, by_count: bool
    ) -> tuple[View, list[Array]]:
        """A view whose entries are numbered from `first`, and their columns."""
        rows, study = self._rows, studies[0]
        used = list(dict.fromkeys(j for each in studies for j in calibration_entries(self._model, each)))
        unseen = study.measures.first if study.measures else study.entry
        if key and study.measures and study.measures.gap is not None and study.kind == "Replicates":
            used.append(unseen := study.measures.gap)
        values, counts = rows.z[used], {}
        for each in studies:
            if (
                each.measures
                and each.measures.gap is not None
                and (each.kind == "Calibration" or (by_count and not key))
            ):
                # It is the person's mean that the calibration uses. The gap is left as it is.
                count = self._counts[each.measures.slot]
                values[used.index(each.measures.first)] += rows.z[each.measures.gap] * (1 - 1 / np.maximum(count, 1))
                counts[used.index(each.measures.first)] = count
        borrow = self._modified_in_small_strata(key, studies)
        if key and study.measures and study.measures.selection:
            borrow |= _typical(self._sizes(key)) < SMALL  # A weighted mean of a few rows is biased.
        parts: list[Centring] = []
        for group in np.unique(self.places[0]).tolist():
            span = rows.span(group)
            own = values[:, span], self._stratum[span] - self._stratum[span].min(), rows.weight[span]
            if key is None:
                parts.append(on_all_rows(*own, {j: count[span] for j, count in counts.items()}))
            else:
                size, factor = len(rows.layout.predictors) - 1, self._factor(study, span)
                parts.append(on_subset(*own, factor, predictors=size, unseen=used.index(unseen), borrow=borrow))
        shifts = np.concatenate([part.shifts for part in parts], axis=1)
        borrowed = np.zeros(rows.n_groups, bool)
        borrowed[np.unique(self.places[0])] = [part.borrowed for part in parts]
        view = View(
            centred={j: first + place for place, j in enumerate(used)},
            share=first + len(used),
            places=self.places,
            shifts=shifts,
            borrowed=borrowed,
        )
        copies = [rows.z[j] - shift[self._stratum] for j, shift in zip(used, shifts, strict=True)]
        return view, [*copies, np.concatenate([part.share for part in parts])]

    def _factor(self, study: ErrorProne, span: slice) -> Array:
        """1 / chance in the subset, and 0 outside it."""
        assert study.measures is not None
        inside, selection = self._counts[study.measures.slot, span] >= study.least, study.measures.selection
        if selection is None:
            return inside.astype(float)
        if selection.root is not None:
            return np.where(inside, self._rows.z[selection.root, span] ** 2, 0)
        cell = self._counts[selection.slot, span]
        return np.where(inside, (np.bincount(cell) / np.maximum(np.bincount(cell, inside), 1))[cell], 0)

    def _modified_in_small_strata(self, key: Subset | None, studies: Sequence[ErrorProne]) -> bool:
        """A stratum's own intercept, times a modifier, is not absorbed. It must not then be mostly noise."""
        rows, n_strata = self._rows, self.places.shape[1]
        for study in studies:
            if self._number or not study.interactions or _typical(self._sizes(key)) >= FEW_VALIDATED:
                continue
            modifiers = rows.z[list(study.interactions.values())]
            if varying(modifiers, self._stratum, means(modifiers, self._stratum, rows.weight, n_strata)).any():
                if key is not None or len(self._model.studies) == 1:
                    return key is not None
                raise MecorError(
                    f"An interaction of {study.substitute!r} with a variable that differs within strata needs each "
                    f"stratum's true mean, and {study.kind} can't give that for strata of under {FEW_VALIDATED} rows. "
                    "Correct that covariate alone, or fit each level of the variable with by=."
                )
        return False

    def chunk(self, added: Sequence[Array], clustered: bool) -> Chunk:
        rows, origin = self._rows, self._sample.totals.origin
        columns = [
            rows.z[j] + (origin[0, j] if len(origin) == 1 else origin[rows.group, j]) for j in rows.layout.stored
        ]
        cluster = None if self._sample.cluster_group is None else rows.cluster
        return Chunk(
            columns=[*columns, *added],
            counts=list(self._counts),
            group=rows.group if rows.n_groups > 1 else None,
            cluster=self._stratum if clustered else cluster,
            weight=None if (rows.weight == 1).all() else rows.weight,
        )


def _typical(sizes: Array) -> float:
    """The median, over rows, of the size of a row's stratum."""
    ordered = np.sort(sizes)
    return float(ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)])
