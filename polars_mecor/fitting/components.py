"""The two components from which estimators are built: a least-squares regression and an average of products.

Both are found from the totals Σ w z z′ alone, where w is a row's weight, and for a whole batch of groups or resamples
at once. Only their `scores`, which say how far each row moves them, need the rows again.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from polars_mecor.cautions import Problems
from polars_mecor.errors import listed
from polars_mecor.fitting.quantities import Component
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import SINGULAR, apply, combine, dependent, dot, join, whiten
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.model import Pattern, View
from polars_mecor.rows.tiles import Tile
from polars_mecor.rows.totals import Totals

Loadings: TypeAlias = Array | Callable[[Pattern], Array]
"""Variables as combinations of z: the same in all patterns, or not. They may have a leading batch axis."""


def by_pattern(loadings: Loadings, patterns: Iterable[Pattern]) -> dict[Pattern, Array]:
    """Give the loadings that apply in each of some patterns."""
    return {pattern: loadings(pattern) if callable(loadings) else loadings for pattern in patterns}


def mapped(loadings: Loadings, change: Callable[[Array], Array]) -> Loadings:
    """Apply a `change` to loadings, whether or not they differ between patterns."""
    return (lambda pattern: change(loadings(pattern))) if callable(loadings) else change(loadings)


def _of_member(values: Array, member: int) -> Array:
    """Pick a batch member's value. An external sample may have one value that serves every member."""
    return values[member % len(values)]


class Regression(Component):
    """Weighted least squares of one variable on others, from the totals.

        β = (Σ w x x′)⁻¹ Σ w x y,    Σ w x x′ = A (Σ w z z′) A′,    Σ w x y = A (Σ w z z′) b

    The terms are x = A z, of which the first is the intercept, and the response is y = b′z. The loadings A have shape
    (terms, entries), and b (entries,). Either may have a leading batch axis, or differ between patterns. `value` is β,
    with shape (batch, terms), and `root` is R with R′R = (Σ w x x′)⁻¹.
    """

    names: Sequence[str] = ()
    """The names of its terms, once it has been `checked`."""
    unseen: Array | None = None
    """If errors have a known size, each batch member's residual for a row with one. See `inference/floor.py`."""

    def __init__(
        self,
        totals: Totals,
        response: Loadings,
        design: Loadings,
        *,
        patterns: Sequence[Pattern] | None = None,
        absent: Array | None = None,
        precision: Mapping[Pattern, Array] | None = None,
        view: View | None = None,
        sample: int = 0,
        stage: str | None = None,
    ) -> None:
        """Fit the `response` on the `design`, in the rows of some `patterns` or in all.

        Terms marked `absent` get a zero coefficient. `precision` weights whole patterns. If the variables are centred
        within strata, `view` describes that, so that the strata's degrees of freedom are counted.
        """
        self.fitted: list[Pattern] = list(totals.sums if patterns is None else patterns)
        """The patterns whose rows are fitted."""
        self.patterns = dict.fromkeys(self.fitted)
        self.sample, self.stage = sample, stage
        self._absent, self._precision = absent, precision
        self._share = view.share if view and view.counts_leverage else None
        self._response = by_pattern(response, self.patterns)
        self._design = by_pattern(design, self.patterns)
        self._projections: dict[Pattern, Array] = {}

        total = totals.pooled(self.patterns)
        if callable(response) or callable(design) or precision:
            self.products = self._products_over_patterns(totals)
            """The cross-products of the terms and, in the last row and column, the response."""
        else:
            both = join([design, response[..., None, :]], axis=-2)
            self.products = matmul(matmul(both, total.products), both.mT)

        self.root, self._singular = whiten(self.products[:, :-1, :-1], absent)
        effects = apply(self.root, self.products[:, :-1, -1])  # The coefficients of the whitened terms.
        self.value = combine(effects, self.root)
        self.sse = np.maximum(self.products[:, -1, -1] - dot(effects, effects), 0)
        """The residual sum of squares."""

        self.rows, self.weight = total.rows, total.weight
        self.absorbed = np.zeros(1) if view is None else np.maximum(total.sum(view.share) - 1, 0)
        """The degrees of freedom that the strata take, beyond the intercept's."""
        n_absent = 0 if absent is None else absent.sum(axis=-1)
        self.df = self.rows - self.absorbed - self.value.shape[1] + n_absent
        self.dispersion = self.sse / self.df

    def _products_over_patterns(self, totals: Totals) -> Array:
        """Add up the cross-products of the terms and the response, whose loadings or weights differ by pattern."""
        parts = []
        for pattern in self.patterns:
            both = join([self._design[pattern], self._response[pattern][..., None, :]], axis=-2)
            part = matmul(matmul(both, totals.sums[pattern].products), both.mT)
            parts.append(part * self._precision[pattern][:, None, None] if self._precision else part)
        return sum(parts[1:], parts[0])

    def checked(
        self,
        problems: Problems,
        names: Sequence[str],
        where: str,
        remedy: str,
        known_cause: Callable[[int], str | None],
    ) -> "Regression":
        """Flag the batch members with too few rows, or with constant or collinear terms.

        `where` names the rows. `known_cause` may explain a singular member better than its terms do.
        """
        self.names = names

        def too_few(_: int, member: int) -> str:
            rows, df = _of_member(self.rows, member), _of_member(self.df, member)
            return f"Too few rows {where}: {rows:,.0f}, and at least {rows - df + 1:,.0f} are needed. {remedy}"

        def singular(_: int, member: int) -> str:
            return known_cause(member) or self._why_singular(member, names, where)

        problems.flag(self.df < 1 - 1e-6, too_few)  # With strata, df is a whole number only up to rounding.
        problems.flag(self._singular, singular)
        return self

    def _why_singular(self, member: int, names: Sequence[str], where: str) -> str:
        """Say which of a batch member's terms are constant or, if none is, which are collinear."""
        matrix = _of_member(self.products, member)[:-1, :-1]
        absent = None if self._absent is None else _of_member(self._absent, member)
        involved = [j for j in dependent(matrix, absent) if j]
        constant = [j for j in involved if matrix[j, j] - matrix[0, j] ** 2 / matrix[0, 0] <= SINGULAR * matrix[j, j]]
        if constant:
            which = listed(names[j] for j in constant)
            return (
                f"{which} {'are' if constant[1:] else 'is'} constant {where}, so there is no slope. Check the data, "
                "and remove such a term or, if it is a rare level, merge it."
            )
        which = listed(names[j] for j in involved)
        factors = {names[j].partition("[")[0] for j in involved}
        if len(factors) == 1 and np.isclose(matrix[0, involved].sum(), matrix[0, 0]):
            return (
                f"{factors.pop()!r} is never at its reference level {where}, so {which} are collinear. Correct a "
                "misspelt level, merge a rare one, or put another first."
            )
        if involved and all(re.search(r"\b(ns|bs|poly)\(", names[j]) for j in involved):
            return f"{which} are collinear {where}. Give the curve a lower df= or degree, or knots among more values."
        return f"{which} are collinear {where}. Remove one of them, or centre a variable before taking its powers."

    @cached_property
    def inverse(self) -> Array:
        """Give (Σ w x x′)⁻¹, with shape (batch, terms, terms)."""
        assert self.root is not None
        return self.root.mT @ self.root

    @cached_property
    def covariance(self) -> Array:  # type: ignore[override]
        """Give the textbook covariance s² (Σ w x x′)⁻¹, where s² is the residual sum of squares over its `df`."""
        return self.inverse * self.dispersion[:, None, None]

    def f_statistic(self, contrast: Array) -> Array:
        """Give F = (c′β)² / (c′ V c), which tests c′β = 0. V is the `covariance`, and c the `contrast` of the terms."""
        return dot(self.value, contrast) ** 2 / (dot(contrast, apply(self.inverse, contrast)) * self.dispersion)

    @property
    def fitted_weight(self) -> Array:
        """Give the sum of the weights in the fit. Unlike `weight`, it includes any inverse chances or precisions."""
        return self.products[:, 0, 0]

    @property
    def response_squares(self) -> Array:
        """Give Σ w y², for the response y."""
        return self.products[:, -1, -1]

    @property
    def response_variation(self) -> Array:
        """Give Σ w (y − ȳ)², which is what the slopes have to explain, in a fit that is not `reweighted`."""
        return self.response_squares - self.products[:, 0, -1] ** 2 / self.weight

    @property
    def usable(self) -> Array:
        """Mark the batch members with enough rows, and no collinear terms."""
        return ~self._singular & (self.df >= 1)

    @property
    def reweighted(self) -> bool:
        """Say whether the fit weights rows by more than their own weights: by pattern, or by chance of selection."""
        return bool(self._precision) or not self._design[self.fitted[0]][..., 0, 0].all()

    def root_weight(self, pattern: Pattern) -> Array:
        """Give, as a variable, the root of the weight that the fit gives a row beyond the row's own.

        A design that is weighted by chances of selection has that root in place of its intercept's 1.
        """
        root_weight = self._design[pattern][..., 0, :]
        return root_weight * np.sqrt(self._precision[pattern])[:, None] if self._precision else root_weight

    def scaled_residual(self, pattern: Pattern) -> Array:
        """Give, as a variable, the residual times the root of its pattern's precision."""
        residual = self.residual(pattern)
        return residual * np.sqrt(self._precision[pattern])[:, None] if self._precision else residual

    def residual(self, pattern: Pattern) -> Array:
        """Give the residual, as a variable."""
        return self._response[pattern] - combine(self.value, self._design[pattern])

    def factors(self, pattern: Pattern) -> tuple[Array, Array]:
        """Give √(n / df) (Σ w x x′)⁻¹ x and the residual, as variables. The fit has n rows."""
        small_sample_factor = np.sqrt(self.rows / self.df)[:, None, None]
        return self.inverse @ self._design[pattern] * small_sample_factor, self.residual(pattern)[:, None]

    def slopes(self, totals: Totals, pattern: Pattern) -> tuple[Array, Array]:
        """Give Σ w z r and Σ w x z′ over a pattern's rows, where r is the residual.

        They say how the normal equations move when the design does. The shapes are (batch, entries) and
        (batch, terms, entries).
        """
        products = totals.sums[pattern].products
        return apply(products, self.residual(pattern)), matmul(self._design[pattern], products)

    def _whitened(self, tile: Tile) -> Array:
        """Give each row's whitened terms R x and then its residual, with shape (stack, terms + 1, rows)."""
        if tile.pattern not in self._projections:
            both = join([self.root @ self._design[tile.pattern], self.residual(tile.pattern)[:, None]], axis=-2)
            scale = np.sqrt(self._precision[tile.pattern])[:, None, None] if self._precision else 1
            self._projections[tile.pattern] = both * scale
        return tile.values(self._projections[tile.pattern])

    def whitened_design(self, tile: Tile) -> tuple[Array, Array] | None:
        if tile.pattern not in self._design:
            return None
        design = self._whitened(tile)[:, :-1]
        root = tile.value(np.atleast_2d(self.root_weight(tile.pattern)))
        if tile.weight is None:
            return design, root
        return design * np.sqrt(tile.weight)[:, None], root * np.sqrt(tile.weight)

    def project(self, tile: Tile) -> tuple[Array, Array, Array]:
        """Give each row's whitened terms R x, its residual, and 1 − h, where h = w |R x|² is its leverage.

        The first has shape (stack, terms, rows), and the others (stack, rows).
        """
        projected = self._whitened(tile)
        design, residual = projected[:, :-1], projected[:, -1]
        leverage = np.einsum("tkl,tkl->tl", design, design)
        tile.leverages[self] = leverage if tile.weight is None else leverage * tile.weight
        one_less_leverage = 1 - tile.leverages[self]
        if not one_less_leverage.min() > 1e-8:
            # A row that alone fixes a coefficient has no residual. Give it a typical one, not a variance of zero.
            alone = one_less_leverage <= 1e-8
            typical = np.sqrt(tile.for_panes(self.sse / self.weight * self.rows / self.df))[:, None]
            residual = np.where(alone, typical * tile.z[:, 0], residual)
            one_less_leverage = np.where(alone, 1, one_less_leverage)
        return design, residual, one_less_leverage

    def scores(self, tile: Tile) -> Array:
        """Give w R x r / (1 − h), for a row's residual r and leverage h, with shape (stack, terms, rows).

        R′ times that is exactly what deleting the row would change in β, as in the HC3 covariance.
        """
        design, residual, one_less_leverage = self.project(tile)
        residual /= one_less_leverage
        if self._share is not None:
            leverage_on_stratum = tile.z[:, self._share] * (1 if tile.weight is None else tile.weight)
            residual /= np.sqrt(np.maximum(1 - leverage_on_stratum, 1e-8))
        design *= (residual if tile.weight is None else residual * tile.weight)[:, None]
        return design


class Average(Component):
    """Averages of products of pairs of variables: means, variances and covariances.

        value = Σ w c a b / (Σ w c − k w̄)

    Here a and b are a row's two variables, w is its weight and w̄ the mean weight. The `count` c depends on the
    pattern, and is 1 by default. k is the degrees of freedom `lost`. The loadings of a and b have shape (pairs,
    entries), after any batch axis, and `value` has shape (batch, pairs).
    """

    def __init__(
        self,
        totals: Totals,
        left: Loadings,
        right: Loadings,
        *,
        count: Loadings | None = None,
        lost: Array | float = 0,
        root_weight: Loadings | None = None,
        sample: int = 0,
        stage: str | None = None,
    ) -> None:
        """Average the product of each variable a in `left` with its partner b in `right`.

        If both variables were multiplied by the root of a weight, `root_weight` is that root, as a variable.
        """
        counts = by_pattern(np.ones(1) if count is None else count, totals.sums)
        self._count = {pattern: count for pattern, count in counts.items() if count.any()} or counts
        self.patterns = self._count
        self.sample, self.stage = sample, stage
        self._root_weight = None if root_weight is None else by_pattern(root_weight, self.patterns)
        self._left, self._right = by_pattern(left, self.patterns), by_pattern(right, self.patterns)

        total, total_count, total_weight = self._sums(totals)
        divisor = total_count - lost * total_weight / totals.pooled(self.patterns).rows[:, None]
        self._mean = np.where(total_count > 0, total / total_count, 0)
        self._share = np.where(divisor > 0, 1 / divisor, 0)
        self.value = total * self._share

    def _sums(self, totals: Totals) -> tuple[Array, Array, Array]:
        """Give the weighted sums over the rows of c (a·z)(b·z), of c, and of 1."""
        total: Array = np.zeros((totals.batch, 1))
        total_count = total_weight = total
        for pattern, count in self._count.items():
            sums = totals.sums[pattern]
            root = None if self._root_weight is None else self._root_weight[pattern]
            weight = sums.weight if root is None else dot(root, apply(sums.products, root))
            total = total + count * dot(self._left[pattern] @ sums.products, self._right[pattern])
            total_count = total_count + count * weight[:, None]
            total_weight = total_weight + weight[:, None]
        return total, total_count, total_weight

    def factors(self, pattern: Pattern) -> tuple[Array, Array]:
        return self._left[pattern] * (self._count[pattern] * self._share)[..., None], self._right[pattern]

    def scores(self, tile: Tile) -> Array:
        """Give what deleting each row would change, (a b − m) h / (1 − h), with shape (stack, pairs, rows).

        Here m is the mean of a b, and h is w c over the divisor of `value`. 1 − h is taken to be at least a half.
        """
        left, right = self._left[tile.pattern], self._right[tile.pattern]
        a, b = (tile.values(side if side.ndim == 3 else side[None]) for side in (left, right))
        extra_weight = tile.z[:, :1]
        if self._root_weight is not None:
            extra_weight = tile.value(np.atleast_2d(self._root_weight[tile.pattern]))[:, None] ** 2
        scores = a * b - tile.for_panes(self._mean)[..., None] * extra_weight
        leverage = (self._count[tile.pattern] * tile.for_panes(self._share))[..., None]
        leverage = leverage if tile.weight is None else leverage * tile.weight[:, None]
        return scores * (leverage / np.maximum(1 - leverage * extra_weight, 0.5))
