"""Absorb a linear model's fixed effects, by adding to each row copies of its variables centred within its stratum.

One pass finds the strata's means, and later passes subtract them as the rows go by. So memory grows with the strata,
and not with the rows.

Most strata may have no validated row, so a reference has no mean of its own to lose. It needs none: the centred terms
are uncorrelated with anything that is constant within strata, so its regression on them has the slopes of a regression
within strata. To make that precise, it loses what its substitute's mean predicts of it (Mundlak 1978).
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count

import numpy as np

from polars_mecor.calibration.centring import CentredSample, subset_only_entry, sums_by, with_copies
from polars_mecor.calibration.leverage import SlopeLeverage
from polars_mecor.calibration.reinterviews import ways_to_calibrate
from polars_mecor.calibration.shared_readings import ROWS_SOUGHT, Keyed, are_shared, by_key, count_readings
from polars_mecor.errors import AssumptionWarning, MecorError
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.inference.clusters.cells import CutCells
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import SINGULAR, apply, dependent_on_earlier, diagonal, whiten
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.chunks import Chunk, places
from polars_mecor.rows.levels import absent_terms
from polars_mecor.rows.model import ErrorProne, Layout, Model, Subset, View
from polars_mecor.rows.products import with_products
from polars_mecor.rows.sample import Derived, Sample
from polars_mecor.rows.tiles import Tile
from polars_mecor.rows.totals import Sums

REDUNDANT_SHARE = 1e-8
"""A level is redundant if the others leave less than this share of its sum of squares."""
CHANCE_PAIRS = 10
"""If chance would put this many pairs of a subset in one stratum and none is, the design kept them apart."""
MOST_CUT_SHARE = 0.1
"""A bootstrap is refused if rows, on average, have more than this share of a stratum that is cut in their own cell."""


def with_absorbed(model: Model, sample: Sample, *, resampled: bool) -> tuple[Model, Sample]:
    """Give the model and its sample, with centred copies for a fit to all rows and for each calibration's subset."""
    layout = model.layouts[0]
    calibrated = [study for study in model.studies if study.measures and model.truth is None]
    strata = _Strata(model, sample, calibrated)
    shifts, unvarying = strata.shifts()
    measured = range(1, model.outcome + 1)
    shifts_by_entry = dict(zip(measured, shifts, strict=True))
    shifts_by_entry |= {subset_only_entry(study): strata.predicted_means(study) for study in calibrated}

    # The copies come first, then each row's leverage on its stratum's mean. Any later entries are for the studies.
    copies = {entry: len(layout.entries) + place for place, entry in enumerate(shifts_by_entry)}
    share = len(layout.entries) + len(copies)
    later = count(share + 1)
    constants: list[Array] = []

    def constant(by_group: Array) -> int:
        constants.append(by_group)
        return next(later)

    def view(entries: Iterable[int], share: int) -> View:
        centred = {entry: copies[entry] for entry in entries}
        return View(
            centred=centred,
            share=share,
            places=np.array([strata.group, np.arange(layout.n_strata)]),
            shifts=np.array([shifts_by_entry[entry] for entry in centred]),
            borrowed=np.ones(sample.totals.batch, bool),
        )

    redundant = strata.redundant(unvarying)
    of_all_rows = replace(view(measured, share), unvarying=unvarying, sizes=strata.sizes, redundant=redundant)
    views: dict[Subset | None, View] = {None: replace(of_all_rows, shared_readings=strata.shared_readings())}
    zero = constant(np.zeros(sample.totals.batch)) if calibrated else 0
    for study in calibrated:
        ways = ways_to_calibrate(model, sample.totals, study, partial(strata.spreads, study), strata.one_each(study))
        by_variance = constant(ways) if ways.any() else None
        views[study.subset] = replace(view([*measured, subset_only_entry(study)], zero), by_variance=by_variance)
    random = any(study.random for study in model.studies) or any(each.by_variance for each in views.values())
    leverage = next(later) if random else None
    extended = replace(with_copies(layout, views, next(later) - len(layout.entries)), leverage=leverage)
    model = with_products(replace(model, layouts=(extended,)), squares=False)

    origin = sample.totals.origin
    centring = _Centring(
        layout=layout,
        centres={entry: shift + origin[strata.group, entry] for entry, shift in shifts_by_entry.items()},
        share_per_weight=strata.share_per_weight(),
        constants=constants,
        leverage=strata.leverage(unvarying[:, :-1] | redundant) if random else None,
    )
    source = Derived(sample.source, centring, keep=False)
    centred = CentredSample(sample, source, model.layouts[0], sample.cluster_group, resampled=resampled)
    centred.cells = strata.cells
    if resampled:
        _check_resampling(centred)
    return model, centred


def _check_resampling(sample: CentredSample) -> None:
    """Refuse a bootstrap of clusters that cut across small strata, as its intervals would be too narrow."""
    cells = sample.cells and sample.cells.dependent()
    if cells and cells.weight @ cells.share > MOST_CUT_SHARE * sample.totals.pooled().weight.sum():
        raise MecorError(
            "The clusters cut across the fixed effects, whose rows a bootstrap must draw together. Use "
            "inference='sandwich', which allows for that, or clusters that hold whole strata."
        )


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
    shared = inputs.totals.layout.views[None].shared_readings
    assert shared is not None
    for study in model.studies:
        if study.kind == "AssumedVariance":
            inputs.problems.warn(
                AssumptionWarning,
                shared[:, study.entry],
                f"Many rows of a stratum have the same {study.substitute!r}{{groups}}. If they share one reading, they "
                "share its error, and the correction is too large. Give the rows of each reading as cluster=, as in "
                "cluster=pl.struct('county', 'year'), or average them into one row.",
            )


class _Strata:
    """Each stratum's weighted sums, in all its rows and in each study's subset."""

    def __init__(self, model: Model, sample: Sample, calibrated: list[ErrorProne]) -> None:
        self._model, self._totals = model, sample.totals
        wanted: dict[Subset | None, list[int]] = {None: list(range(model.outcome + 1))}
        wanted |= {study.subset: [0, study.entry, subset_only_entry(study)] for study in calibrated}
        self._assumed = [study.entry for study in model.studies if study.kind == "AssumedVariance"]
        self._chance = np.minimum(ROWS_SOUGHT / self._totals.pooled().rows, 1)
        """Each group's chance for a reading to be searched for ties."""
        layout, cluster_group = model.layouts[0], sample.cluster_group
        n_clusters = 0 if cluster_group is None or layout.clusters_are_strata else len(cluster_group)
        self._sums, self.sizes, groups, self._keyed = sample.scan(
            partial(_sum_by_stratum, layout, wanted, n_clusters, self._assumed, self._chance)
        )
        self._weight = self._sums[None][0]
        self.group = np.rint(_ratio(groups, self._weight)).astype(np.intp)
        """Each stratum's group."""
        self.cells: CutCells | None = None
        """The cells of the strata that the clusters cut."""
        self._read_by_cell = False
        """Whether each assumed variance is that of one reading for a whole cell."""
        if cluster_group is not None and self._keyed.get(None):
            self._set_cells(cluster_group)

    def _set_cells(self, cluster_group: Array) -> None:
        keys, (weight, *sums) = by_key(self._keyed[None])
        stratum = keys // len(cluster_group)
        cut = np.bincount(stratum)[stratum] > 1
        if cut.any():
            self.cells = CutCells(keys, weight, weight / self._weight[stratum], cluster_group).take(cut)
            squares = diagonal(self._totals.pooled().products).sum(axis=0)[self._assumed]
            between = np.array([(each**2 / weight).sum() for each in sums])
            self._read_by_cell = bool(sums and (squares - between <= SINGULAR * squares).all())

    @cached_property
    def _within(self) -> Array:
        """The terms' cross-products within strata, with shape (groups, terms, terms)."""
        n_terms = self._model.n_terms
        scaled = _ratio(self._sums[None][:n_terms], np.sqrt(self._weight))
        within = self._totals.pooled().products[:, :n_terms, :n_terms].copy()
        for group, own in places(self.group):
            within[group] -= matmul(scaled[:, own], scaled[:, own].T)
        return within

    def redundant(self, unvarying: Array) -> Array:
        """Mark, by (group, term), each level of a further fixed effect that the strata and earlier levels make up."""
        layout, redundant = self._totals.layout, np.zeros((self._totals.batch, self._model.n_terms), bool)
        terms = [term for factor in layout.factors if factor.fixed_effect for term in factor.indicators]
        if terms:
            absent = (absent_terms(self._totals) | unvarying[:, :-1])[:, terms]
            products = self._within[:, terms][:, :, terms]
            redundant[:, terms] = absent
            if (singular := whiten(products, absent)[1]).any():
                dependent = dependent_on_earlier(products[singular], absent[singular], REDUNDANT_SHARE)
                redundant[np.ix_(singular, np.array(terms))] |= dependent
        return redundant

    def leverage(self, slopeless: Array) -> "_LeverageWithin":
        """Give what finds the rows' leverages. `slopeless` marks, by (group, term), those that the strata absorb."""
        model, totals = self._model, self._totals
        means = _ratio(self._sums[None], self._weight) + totals.origin[self.group, : model.outcome + 1].T
        slopes = SlopeLeverage.of(model.error_free[1:], self._within, absent_terms(totals) | slopeless, means)
        return _LeverageWithin(slopes, self._weight, self.cells if self._read_by_cell else None)

    def shared_readings(self) -> Array:
        """Mark, by (group, term), the substitutes whose readings are shared by rows that are not known to do so."""
        shared, total = np.zeros((self._totals.batch, self._model.n_terms), bool), self._totals.pooled()
        for entry in () if self._read_by_cell else self._assumed:
            if self._keyed.get(entry):
                keys, (counts,) = by_key(self._keyed[entry])
                narrowing = np.sqrt(total.covariance([entry])[:, 0, 0] * total.weight / self._within[:, entry, entry])
                shared[:, entry] = are_shared(
                    keys, counts, self.sizes, self.group, chance=self._chance, narrowing=narrowing
                )
        return shared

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
        overall = _ratio(total.sum()[:, : len(sums)], total.weight[:, None])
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

    def spreads(self, study: ErrorProne) -> tuple[Array, Array]:
        """Give a substitute's variance within strata, about Σ (w − w̄)² / Σ (1 − ℓ), in its subset and in all rows."""
        assert study.subset is not None
        mean, left = _ratio(self._sums[None][study.entry], self._weight), 1 - _ratio(np.ones(1), self.sizes)

        def spread(total: Sums, weight: Array, sums: Array) -> Array:
            squares = total.products[:, study.entry, study.entry] + self._by_group(mean * (mean * weight - 2 * sums))
            return squares / self._by_group(weight * left)

        subset = self._totals.pooled(self._totals.patterns(*study.subset))
        in_all = spread(self._totals.pooled(), self._weight, self._sums[None][study.entry])
        return spread(subset, *self._sums[study.subset][:2]), in_all

    def one_each(self, study: ErrorProne) -> Array:
        """Mark the groups whose subset has, by design, no two rows of one stratum."""
        assert study.subset is not None
        rows = self._totals.pooled(self._totals.patterns(*study.subset)).rows
        by_chance = (rows / self._totals.pooled().rows) ** 2 * self._by_group(self.sizes * (self.sizes - 1) / 2)
        return (self._by_group(self._sums[study.subset][0] > 0) == rows) & (by_chance >= CHANCE_PAIRS)

    def share_per_weight(self) -> Array:
        """Give 1 / (W w̄) for each stratum, where W is its total weight and w̄ the mean weight of its group's rows.

        A row's weight w times that is its leverage w / W on its stratum's mean, over w̄.
        """
        total = self._totals.pooled()
        return _ratio(_ratio(total.rows, total.weight)[self.group], self._weight)


def _ratio(top: Array, bottom: Array) -> Array:
    """Divide, with 0 for a stratum or group that has no weight."""
    return top / np.where(bottom > 0, bottom, np.inf)


def _sum_by_stratum(
    layout: Layout,
    wanted: Mapping[Subset | None, list[int]],
    n_clusters: int,
    readings: list[int],
    chance: Array,
    stream: Iterable[Tile],
) -> tuple[dict[Subset | None, Array], Array, Array, dict[int | None, Keyed]]:
    """Add up, by stratum: the weighted entries wanted of each subset, the rows, and their groups' weighted numbers.

    Last come sums by finer keys. Under None are each cell's weight and weighted `readings`, if `n_clusters` may cut the
    strata. Under each entry of `readings` are the rows with each stratum and value, for values sought with a `chance`.
    """
    keyed: dict[int | None, Keyed] = {each: [] for each in (None, *readings)}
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
        if n_clusters and tile.cluster is not None and (real := weight.ravel() > 0).any():
            cell = stratum.astype(np.int64) * n_clusters + tile.pick(tile.cluster).ravel()
            values = (tile.z[:, [0, *readings]] * weight[:, None]).swapaxes(0, 1).reshape(-1, len(cell))
            keyed[None].append(by_key([(cell[real], values[:, real])]))
        for entry in readings:
            keyed[entry] += count_readings(tile, entry, stratum, chance)
    return sums, sizes, groups, keyed


@dataclass
class _LeverageWithin:
    """Finds the rows' leverages on the fixed effects and the error-free terms."""

    slopes: SlopeLeverage
    stratum_weight: Array
    cells: CutCells | None
    """If the rows of a cell share one reading, the cells. Their stratum's mean then fits them as one."""

    def __call__(self, chunk: Chunk, stratum: Array) -> Array:
        weight = 1 if chunk.weight is None else chunk.weight
        if self.cells is None or chunk.cluster is None:
            on_stratum = _ratio(np.asarray(weight), self.stratum_weight.take(stratum))
        else:
            on_stratum = self.cells.shares(stratum, chunk.cluster)
        return on_stratum + weight * self.slopes.per_weight(chunk, stratum)


@dataclass(kw_only=True)
class _Centring:
    """Adds the centred copies to chunks. It is sent to wherever the rows are."""

    layout: Layout
    centres: Mapping[int, Array]
    """What to subtract from each entry in each stratum, in the user's units."""
    share_per_weight: Array
    constants: Sequence[Array]
    """Further entries, each with one value for each group."""
    leverage: _LeverageWithin | None

    def __call__(self, chunk: Chunk) -> Chunk:
        columns = dict(zip(self.layout.stored, chunk.columns, strict=True))
        assert self.layout.stratum is not None
        stratum = columns[self.layout.stratum].astype(np.intp, copy=False)
        added = [columns[entry] - centre.take(stratum) for entry, centre in self.centres.items()]
        for entry, copy in zip(self.centres, added, strict=True):
            if self.layout.entries[entry].slot is not None:
                copy[np.isnan(copy)] = 0
        added.append(self.share_per_weight.take(stratum) * (1 if chunk.weight is None else chunk.weight))
        added += [np.zeros(len(chunk)) + each[0 if chunk.group is None else chunk.group] for each in self.constants]
        if self.leverage:
            added.append(self.leverage(chunk, stratum))
        return replace(chunk, columns=[*chunk.columns, *added])
