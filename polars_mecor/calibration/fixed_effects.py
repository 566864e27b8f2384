"""Absorb a linear model's fixed effects, by adding to each row copies of its variables centred within its stratum.

One pass finds the strata's means, and later passes subtract them as the rows go by. So memory grows with the strata,
and not with the rows.

Most strata may have no validated row, so a reference has no mean of its own to lose. It needs none: the centred terms
are uncorrelated with anything that is constant within strata, so its regression on them has the slopes of a regression
within strata. To make that precise, it loses what its substitute's mean predicts of it (Mundlak 1978).
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_mecor.calibration.centring import centred_sample, subset_only_entry, sums_by, with_copies
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import SINGULAR, apply, diagonal
from polars_mecor.rows.chunks import Chunk
from polars_mecor.rows.model import ErrorProne, Layout, Model, Subset, View
from polars_mecor.rows.products import with_products
from polars_mecor.rows.sample import Derived, Sample
from polars_mecor.rows.tiles import Tile


def with_absorbed(model: Model, sample: Sample, *, resampled: bool) -> tuple[Model, Sample]:
    """Give the model and its sample, with centred copies for a fit to all rows and for each calibration's subset."""
    layout = model.layouts[0]
    calibrated = [study for study in model.studies if study.measures and model.truth is None]
    strata = _Strata(model, sample, calibrated)
    shifts, unvarying = strata.shifts()
    measured = range(1, model.outcome + 1)
    shifts_by_entry = dict(zip(measured, shifts, strict=True))
    shifts_by_entry |= {subset_only_entry(study): strata.predicted_means(study) for study in calibrated}

    # The copies come first, then each row's leverage on its stratum's mean, and then an entry that is always 0.
    copies = {entry: len(layout.entries) + place for place, entry in enumerate(shifts_by_entry)}
    leverage = len(layout.entries) + len(copies)

    def view(entries: Iterable[int], share: int) -> View:
        centred = {entry: copies[entry] for entry in entries}
        return View(
            centred=centred,
            share=share,
            places=np.array([strata.group, np.arange(layout.n_strata)]),
            shifts=np.array([shifts_by_entry[entry] for entry in centred]),
            borrowed=np.ones(sample.totals.batch, bool),
        )

    views: dict[Subset | None, View] = {
        None: replace(view(measured, leverage), unvarying=unvarying, sizes=strata.sizes)
    }
    views |= {study.subset: view([*measured, subset_only_entry(study)], leverage + 1) for study in calibrated}
    extended = with_copies(layout, views, len(copies) + 1 + bool(calibrated))
    model = with_products(replace(model, layouts=(extended,)), squares=False)

    origin = sample.totals.origin
    centres = {entry: shift + origin[strata.group, entry] for entry, shift in shifts_by_entry.items()}
    source = Derived(
        sample.source, _Centring(layout, centres, strata.leverage_per_weight(), bool(calibrated)), keep=False
    )
    return model, centred_sample(sample, source, model.layouts[0], sample.cluster_group, resampled=resampled)


def check_variation(inputs: Inputs) -> None:
    """Record the terms that the strata absorb. Flag a fit whose outcome or error-prone term is among them."""
    model, unvarying = inputs.model, inputs.totals.layout.views[None].unvarying
    assert unvarying is not None
    for entry, name in enumerate([*model.terms, model.outcome_name]):
        if entry not in model.error_free:
            inputs.problems.flag(
                unvarying[:, entry] & (entry == model.outcome or ~inputs.absent[0][:, entry]),
                f"{name!r} never varies within a stratum, so the fixed effects absorb it. Absorb a coarser factor, or "
                "give this one as cluster= instead.",
            )
    inputs.problems.absorb(unvarying[:, : model.n_terms] & ~inputs.unfitted)


class _Strata:
    """Each stratum's weighted sums, in all its rows and in each study's subset."""

    def __init__(self, model: Model, sample: Sample, calibrated: list[ErrorProne]) -> None:
        self._totals = sample.totals
        wanted: dict[Subset | None, list[int]] = {None: list(range(model.outcome + 1))}
        wanted |= {study.subset: [0, study.entry, subset_only_entry(study)] for study in calibrated}
        self._sums, self.sizes, groups = sample.scan(partial(_sum_by_stratum, model.layouts[0], wanted))
        self._weight = self._sums[None][0]
        self.group = np.rint(_ratio(groups, self._weight)).astype(np.intp)
        """Each stratum's group."""

    def _by_group(self, values: Array) -> Array:
        """Add up values of shape (..., strata) by group. The result has shape (groups, ...)."""
        return np.moveaxis(sums_by(self.group, values, self._totals.batch), -1, 0)

    def shifts(self) -> tuple[Array, Array]:
        """Give each stratum's means of the terms and the outcome, less its group's, with shape (terms, strata).

        The outcome is counted there, and the intercept is not. Also mark, by (group, entry), those that never vary
        within a stratum. They are left as they are, and so get a coefficient of 0 and change no other.
        """
        sums, total = self._sums[None], self._totals.pooled()
        means = _ratio(sums, self._weight)
        squares = diagonal(total.products)[:, : len(sums)]
        unvarying = squares - self._by_group(sums * means) <= SINGULAR * squares
        overall = _ratio(total.products[:, 0, : len(sums)], total.weight[:, None])
        return ((means - overall[self.group].T) * ~unvarying[self.group].T)[1:], unvarying

    def predicted_means(self, study: ErrorProne) -> Array:
        """Predict each stratum's mean of the entry x that only a study's subset has, with shape (strata,).

            x̄ᵥ = a + b w̄ + c (w̄ᵥ − w̄) + error

        Here w̄ is the substitute's mean over all a stratum's rows, and x̄ᵥ and w̄ᵥ are means over its rows in the
        subset. This is Mundlak's regression on the strata's sums, which need no rows in memory. Each group fits it to
        its strata, weighted by their weight in the subset. The result is b w̄, less its mean over the subset.
        """
        weight, substitute, unseen = self._sums[study.subset]
        between = _ratio(self._sums[None][study.entry], self._weight)
        design = np.array([np.ones_like(between), between, _ratio(substitute, weight) - between])
        inverse = np.linalg.pinv(self._by_group(design[:, None] * design * weight), SINGULAR, hermitian=True)
        slope = apply(inverse, self._by_group(design * unseen))[:, 1]
        overall = _ratio(self._by_group(between * weight), self._by_group(weight))
        return slope[self.group] * (between - overall[self.group])

    def leverage_per_weight(self) -> Array:
        """Give 1 / (W w̄) for each stratum, where W is its total weight and w̄ the mean weight of its group's rows.

        A row's weight w times that is its leverage w / W on its stratum's mean, over w̄.
        """
        total = self._totals.pooled()
        return _ratio(_ratio(total.rows, total.weight)[self.group], self._weight)


def _ratio(top: Array, bottom: Array) -> Array:
    """Divide, with 0 for a stratum or group that has no weight."""
    return top / np.where(bottom > 0, bottom, np.inf)


def _sum_by_stratum(
    layout: Layout, wanted: Mapping[Subset | None, list[int]], stream: Iterable[Tile]
) -> tuple[dict[Subset | None, Array], Array, Array]:
    """Add up, by stratum: the weighted entries wanted of each subset, the rows, and their groups' weighted numbers."""
    sums = {subset: np.zeros((len(entries), layout.n_strata)) for subset, entries in wanted.items()}
    sizes, groups = np.zeros((2, layout.n_strata))
    for tile in stream:
        stratum, weight = tile.z[:, layout.stratum].astype(np.intp).ravel(), tile.real_weight
        np.add.at(sizes, stratum, tile.z[:, 0].ravel())
        if tile.group.any():
            np.add.at(groups, stratum, (tile.group[:, None] * weight).ravel())
        for subset, entries in wanted.items():
            if subset is None or tile.pattern[subset[0]] >= subset[1]:
                for total, entry in zip(sums[subset], entries, strict=True):
                    np.add.at(total, stratum, (tile.z[:, entry] * weight).ravel())
    return sums, sizes, groups


@dataclass
class _Centring:
    """Adds the centred copies to chunks. It is sent to wherever the rows are."""

    layout: Layout
    centres: Mapping[int, Array]
    """What to subtract from each entry in each stratum, in the user's units."""
    leverage_per_weight: Array
    with_zeros: bool

    def __call__(self, chunk: Chunk) -> Chunk:
        columns = dict(zip(self.layout.stored, chunk.columns, strict=True))
        assert self.layout.stratum is not None
        stratum = columns[self.layout.stratum].astype(np.intp, copy=False)
        added = [columns[entry] - centre.take(stratum) for entry, centre in self.centres.items()]
        for entry, copy in zip(self.centres, added, strict=True):
            if self.layout.entries[entry].slot is not None:
                copy[np.isnan(copy)] = 0
        added.append(self.leverage_per_weight.take(stratum) * (1 if chunk.weight is None else chunk.weight))
        if self.with_zeros:
            added.append(np.zeros(len(chunk)))
        return replace(chunk, columns=[*chunk.columns, *added])
