"""Solve the estimating equations of `equations.py`, in a sample's groups or in their resamples."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from polars_mecor.families.glm import Glm
from polars_mecor.families.likelihood import MOST_LEVERAGE
from polars_mecor.fitting.components import Loadings, Regression
from polars_mecor.fitting.equations import AtValue, ComparedRows, Equations, IndependentRows
from polars_mecor.fitting.guide import RowsOf, add_sums, length
from polars_mecor.fitting.held import Reweighted
from polars_mecor.fitting.inputs import Fitter, Inputs, Member, OutcomeFit
from polars_mecor.fitting.quantities import Component, Given, Quantity, Values, evaluate
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, gram, outer, solve
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.numerics.workspace import scratch
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import Pattern
from polars_mecor.rows.sample import Sample, Scan, note_all
from polars_mecor.rows.subset import SubsetDesign
from polars_mecor.rows.tiles import Tile
from polars_mecor.rows.totals import Totals

T = TypeVar("T")

MOST_TRIALS = 25
MOST_GUIDED_PASSES = 3
"""The passes of its own after which a root gives up the preview."""
LAST_STEP = 1e-4
"""A step that changes the linear predictor by less than this is the last. It leaves an error of about its square."""
NO_ROOT = "The refined equations have no solution. Assume a smaller error, or use method='standard'."


class _Sums(NamedTuple):
    """The equations at one value, for each batch member."""

    by_pattern: Array
    """U in each pattern, with shape (batch, patterns, θ)."""
    jacobian: Array
    slopes: Array
    """∂U/∂α."""


def _newton(sums_at: Callable[[Array], _Sums], start: Array, fixed: Array, metric: Array | None) -> tuple[Array, _Sums]:
    """Find each batch member's root, or NaN, and give it with the sums there, in which J is replaced by its inverse.

    A step is halved until the equations are nearer 0, as measured by the step that they would then call for.
    """
    free = outer(~fixed, ~fixed)

    def inverted(value: Array) -> _Sums:
        sums = sums_at(value)
        identity = np.broadcast_to(np.eye(start.shape[-1]), sums.jacobian.shape)
        return sums._replace(jacobian=solve(np.where(free, sums.jacobian, identity), identity) * free)

    def step(inverse: Array, sums: _Sums) -> Array:
        return apply(inverse, np.where(fixed, 0, sums.by_pattern.sum(axis=1)))

    value, here, share = start, inverted(start), np.ones(len(start))
    for _ in range(MOST_TRIALS):
        full = step(here.jacobian, here)
        if not (active := (length(full, metric) > LAST_STEP) & (share > 0.01)).any():
            break
        trial = value + np.where(active[:, None], full * (share / np.maximum(length(full, metric), 1))[:, None], 0)
        there = inverted(trial)
        better = active & (length(step(here.jacobian, there), metric) < length(full, metric))
        value, share = np.where(better[:, None], trial, value), np.where(better, 1, share / 2)
        here = _Sums(*(np.where(better[:, None, None], new, old) for new, old in zip(there, here, strict=True)))
    full = step(here.jacobian, here)
    return np.where((length(full, metric) <= LAST_STEP)[:, None], value + full, np.nan), here


def _influence(found: AtValue, inverse: Array) -> Array:
    """Give about what deleting each row would change: J⁻¹ u / (1 − leverage)."""
    if found.factors is None:
        return matmul(inverse, found.score)
    influence = matmul(inverse, found.factors[0], scratch(*found.score.shape))
    leverage = np.einsum("tkl,tkl->tl", found.factors[1], influence)
    matmul(inverse, found.score, influence)
    influence /= 1 - leverage.clip(0, MOST_LEVERAGE)[:, None]
    return influence


class Root(Component):
    """The root of some equations. If rows are independent, their influence is worked out in whichever pass needs it."""

    def __init__(self, equations: Equations, value: Array, sums: _Sums, rows_of: RowsOf | Array) -> None:
        """`rows_of` makes rows of a tile, or else is a table of the influences, with shape (θ, rows in memory)."""
        self._equations, self._rows_of, self._inverse = equations, rows_of, sums.jacobian
        self.value, self.patterns = value, equations.patterns
        self._totals = dict(zip(equations.patterns, (sums.by_pattern @ sums.jacobian.mT).swapaxes(0, 1), strict=True))
        self._from_cells: dict[Pattern, Array] = {}
        self.slopes = sums.jacobian @ sums.slopes
        """∂θ/∂α."""

    def allow_for_cells(self, design: SubsetDesign, patterns: Iterable[Pattern]) -> None:
        """Allow for chances n / N that were estimated in cells, which takes out the variance between the cells.

        If ū is a cell's total influence over N, a row adds ū, and one in the subset takes ū N / n away.
        """
        self.patterns = list(patterns)
        means = np.zeros((design.n_cells, *self.value.shape))
        for pattern, total in self._totals.items():
            means[design.cell(pattern)] += total / np.maximum(design.sizes[0, design.cell(pattern)], 1)[:, None]
        for pattern in self.patterns:
            cell, inside = design.cell(pattern), pattern in self._totals
            self._from_cells[pattern] = means[cell] * (1 - inside * design.cell_weights[cell])[:, None]

    def scores(self, tile: Tile) -> Array:
        if isinstance(self._rows_of, np.ndarray):
            scores = tile.from_table(self._rows_of)
        elif tile.pattern in self._totals:
            found = self._equations.on(self._rows_of(tile))(tile.for_panes(self.value))
            scores = _influence(found, tile.for_panes(self._inverse))
        else:
            scores = np.zeros((len(tile.z), self.value.shape[-1], tile.z.shape[-1]))
        if self._from_cells:
            scores += tile.for_panes(self._from_cells[tile.pattern])[..., None] * tile.z[:, :1]
        return scores

    def own_covariance(self, stream: Iterable[Tile]) -> Array:
        """Give the sum of the influences' squares, which is the root's own covariance."""
        total = np.zeros(self._inverse.shape)
        for tile in stream:
            if tile.pattern in self.patterns:
                tile.add_to(total, gram(self.scores(tile)))
        return total

    def as_rows(self, tile: Tile) -> Tile:
        """Give rows that hold 1 and then their influence, so that a resample's cross-products hold its sum."""
        return replace(tile, z=np.concatenate([tile.z[:, :1], self.scores(tile)], axis=1), weight=None)


@dataclass
class Solver(Fitter):
    """A fitter that can solve estimating equations too. It leaves the outcome's model to another.

    A resample that is known only by its totals, or whose equations are on external rows, takes one step from its
    group's own root.
    """

    inner: Fitter
    samples: list[Sample]
    remote: bool
    """Whether an executor's workers read the rows. They then send back only sums."""
    group: int | None = None
    """For resamples, the group that they are drawn from."""
    summed: Mapping[Hashable, Totals] | None = None
    """For resamples that have no rows, the totals of each root's `as_rows`."""
    rehearsing: bool = False
    """Whether the outcome's fit is still under way. Roots are then only foretold, and summed in its next pass."""
    _roots: dict[str, tuple[Component, Array, Array]] = field(default_factory=dict)
    """By name: each root in the sample itself, its ∂θ/∂α, and α."""
    _decided: dict[str, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.rows = self.inner.rows

    def fit(self, inputs: Inputs, design: Loadings, least_squares: Regression) -> OutcomeFit:
        return self.inner.fit(inputs, design, least_squares)

    def scan(self, work: Callable[[Iterable[Tile]], T]) -> T:
        return self.inner.scan(work)

    def members(self, inputs: Inputs) -> Iterator[Member]:
        return self.inner.members(inputs)

    def working_rows(self) -> Mapping[Hashable, Callable[[Tile], Tile]]:
        own: dict[Hashable, Callable[[Tile], Tile]] = {
            name: root.as_rows for name, (root, *_) in self._roots.items() if isinstance(root, Root)
        }
        return {**self.inner.working_rows(), **own}

    def for_summed_rows(self, group: int, working_totals: Mapping[Hashable, Totals]) -> Fitter:
        inner = self.inner.for_summed_rows(group, working_totals)
        return replace(self, inner=inner, group=group, summed=working_totals)

    def for_reweighted_rows(self, inputs: Inputs, rows: HeldSample, unit: Array) -> Callable[[Array], Fitter]:
        inner = Reweighted.of(inputs, rows, unit)
        return lambda counts: replace(self, inner=inner(counts), group=int(rows.group[0]))

    def decided(self, name: str, decide: Callable[[], Array]) -> Array:
        """Make a choice for each group, once. Resamples get their group's."""
        if name not in self._decided:
            self._decided[name] = decide()
        return self._decided[name] if self.group is None else self._decided[name][[self.group]]

    def solve(
        self,
        inputs: Inputs,
        name: str,
        equations: Equations,
        rests_on: Quantity = lambda at: np.zeros(0),
        design: SubsetDesign | None = None,
        sample: int = 0,
    ) -> Quantity:
        """Give the root as a quantity, and flag the batch members that have none.

        Args:
            inputs: The sample's or its resamples'.
            name: Tells these equations from the estimator's others.
            equations: What to solve.
            rests_on: α.
            design: How the rows of `equations.patterns` were drawn, if they are a subset.
            sample: The number of the sample whose rows they are.
        """
        root: Component
        if self.group is not None and (self.summed is not None or sample):
            own, slopes, estimated = self._roots[name]
            value, slopes, estimated = own.value[[self.group]], slopes[[self.group]], estimated[[self.group]]
            root = Given(value if sample or self.summed is None else value + self.summed[name].pooled().sum()[:, 1:])
        else:
            estimated = _of_one_scenario(evaluate(rests_on))
            root, slopes = self._root(inputs, name, equations, design, sample, estimated)
            estimated = np.broadcast_to(estimated, slopes.shape[::2])
            if self.group is None:
                self._roots[name] = root, slopes, estimated
        inputs.problems.flag(np.isnan(root.value.sum(axis=-1)), NO_ROOT)

        def quantity(at: Values) -> Array:
            return at[root] + apply(slopes, rests_on(at) - estimated)

        return quantity

    def _root(
        self, inputs: Inputs, name: str, equations: Equations, design: SubsetDesign | None, sample: int, earlier: Array
    ) -> tuple[Component, Array]:
        """Solve the equations, and give the root with its ∂θ/∂α. That of external rows counts as given."""
        model, family = inputs.model, inputs.family
        if isinstance(family, Glm):
            rows_of = partial(IndependentRows, family, *((None, None) if sample else (model.outcome, model.offset)))
            scan = self._scan_of(inputs, equations, sample)
            guided = None if sample else self._guided(inputs, name, equations, rows_of, earlier)
            root = guided or _on_independent_rows(
                equations, rows_of, lambda value: scan(partial(note_all, partial(add_sums, equations, rows_of, value)))
            )
            if sample:
                return Given(root.value, scan(root.own_covariance)), root.slopes
        else:
            root = _on_compared_rows(equations, inputs, earlier.shape[-1])
        if design is not None and design.cell_slot is not None:
            root.allow_for_cells(design, inputs.totals.sums)
        return root, root.slopes

    def _guided(self, inputs: Inputs, name: str, equations: Equations, rows_of: RowsOf, earlier: Array) -> Root | None:
        """Solve with few passes, or none. Give None if the rows are a kept subset, or no preview guides the way."""
        guide, key, lost = self.inner.guide, (name, type(equations)), inputs.problems.all_failed
        if guide is None or (guide.sample.keeps(equations.patterns) and not self.rehearsing):
            return None
        earlier = np.broadcast_to(earlier, (len(lost), earlier.shape[-1]))
        for passes in range(MOST_GUIDED_PASSES + 1):
            root = _on_independent_rows(equations, rows_of, partial(guide.sums, key, equations, rows_of, earlier))
            if not self.rehearsing:
                if (lost | guide.confirms(key, equations, rows_of, root.value)).all():
                    return root
                if passes == MOST_GUIDED_PASSES or np.isnan(root.value[~lost]).any():
                    break
            guide.sum_in_next_pass(key, equations, rows_of, earlier, root.value)
            if self.rehearsing:
                return root
            guide.sample.take_waiting_notes()
        return None

    def _scan_of(self, inputs: Inputs, equations: Equations, sample: int) -> Scan:
        """Choose where to read the equations' rows: from a copy of them if they are a subset of modest size."""
        if not sample and self.rows is not None:
            return self.scan
        if not sample:
            if not (self.remote or self.rehearsing):
                self.samples[0].keep(equations.patterns)
            return partial(self.samples[0].scan, patterns=equations.patterns)
        rows = HeldSample.gather(self.samples[sample], None, canonical=False, patterns=equations.patterns)
        if inputs.samples[sample].batch == inputs.totals.batch:
            return rows.scan
        # External rows that serve every group are read once for each.
        groups = np.arange(inputs.totals.batch)
        return lambda work: work(rows.reweighted_tiles(groups, np.broadcast_to(rows.weight, (len(groups), len(rows)))))


def _of_one_scenario(value: Array) -> Array:
    """Drop any axis of scenarios, of which there is one."""
    return value[0] if value.ndim == 3 else value


def _on_independent_rows(
    equations: Equations, rows_of: RowsOf, summed: Callable[[Array], dict[Pattern, Array]]
) -> Root:
    """Solve for all batch members at once. At each step, `summed` gives what `add_sums` finds in all the rows."""
    size = equations.start.shape[-1]

    def sums_at(value: Array) -> _Sums:
        found = summed(value)
        total = np.sum(list(found.values()), axis=0)
        by_pattern = np.stack([found.get(pattern, 0 * total)[..., 0] for pattern in equations.patterns], axis=1)
        return _Sums(by_pattern, total[..., 1 : 1 + size], total[..., 1 + size :])

    return Root(equations, *_newton(sums_at, equations.start, equations.fixed, equations.metric), rows_of)


def _on_compared_rows(equations: Equations, inputs: Inputs, n_earlier: int) -> Root:
    """Solve for each batch member in turn, and tabulate the rows' influences. α has `n_earlier` elements."""
    assert inputs.fitter.rows is not None
    value, influence = (
        np.full(equations.start.shape, np.nan),
        np.zeros((equations.start.shape[-1], len(inputs.fitter.rows))),
    )
    found: dict[int, _Sums] = {}
    for member, cohort, span in inputs.fitter.members(inputs):
        rows = ComparedRows(inputs.family, inputs.model, member, cohort, equations.patterns)
        value[member], found[member], moves = _solve_member(equations, rows)
        if span is not None:
            influence[:, span.start + rows.kept] = np.nan_to_num(moves[0], copy=False)
    size, n_patterns = equations.start.shape[-1], len(equations.patterns)
    blank = _Sums(*(np.zeros((1, *shape)) for shape in [(n_patterns, size), (size, size), (size, n_earlier)]))
    sums = _Sums(*map(np.concatenate, zip(*(found.get(member, blank) for member in range(len(value))), strict=True)))
    root = Root(equations, value, sums, influence)
    root.patterns = inputs.fitter.rows.patterns
    return root


def _solve_member(equations: Equations, rows: ComparedRows) -> tuple[Array, _Sums, Array]:
    """Give one batch member's root, the sums there, and its rows' influences."""
    at_value, in_pattern = equations.on(rows), rows.in_patterns(equations.patterns)
    tried: list[AtValue] = []

    def sums_at(value: Array) -> _Sums:
        tried.clear()  # This frees its memory for the next.
        tried.append(at_value(value))
        return _Sums(matmul(in_pattern, tried[0].score.mT), *tried[0].derivatives())

    metric = None if equations.metric is None else rows.own(equations.metric)
    value, sums = _newton(sums_at, rows.own(equations.start), rows.own(equations.fixed), metric)
    return value, sums, _influence(at_value(value) if metric is None else tried[0], sums.jacobian)
