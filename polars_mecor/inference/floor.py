"""Allow for errors of a known size that a validation subset happened not to show.

A sandwich or a bootstrap adds up what the validated rows show. If they hold no yes, no misclassified row or no rating
below the ceiling, it finds almost no variance. But a count that is seen to be 0 may have a mean of up to −log(0.025),
or 3.7. So a 95% interval must reach at least as far as 3.7 such rows would move the estimate. That is a floor: an
interval that reaches farther already is left as it is.

One such row would move an estimate by some amount d, which differs between rows. The rows that matter to a coefficient,
such as those of its own level, should decide the typical amount. For a calibration it is taken to be √(Σ d⁴ / Σ d²).
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri, stdtrit

from polars_mecor.fitting.components import Regression
from polars_mecor.fitting.quantities import Linearised
from polars_mecor.inference.fitted import Fitted
from polars_mecor.inference.intervals import NORMAL_DF, Estimate
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import diagonal, gram, outer
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.tiles import Tile

UNSEEN_ROWS = -np.log(0.025)
NORMAL_QUANTILE = ndtri(0.975)


def least_error(move: Array | float) -> Array:
    """Give 3.7 d / 1.96: the standard error whose 95% interval reaches as far as 3.7 rows that each `move` it by d."""
    return np.asarray(move) * UNSEEN_ROWS / NORMAL_QUANTILE


class Floor:
    """The floor of one estimate's intervals. A method says how far each validated row would move it, and no more.

    With P = Σ d d′ over the rows, the floor's covariance has the correlations of P, and for each coefficient the
    standard error `least_error(its typical d)`.
    """

    def __init__(self, *shape: int) -> None:
        """Start with no floor, for an estimate whose shape is (..., terms)."""
        self._products, self._typical = np.zeros((*shape, shape[-1])), np.zeros(shape)

    def add(self, products: Array, typical: Array) -> None:
        """Allow for one more kind of error, given its Σ d d′, (..., terms, terms), and the typical d, (..., terms)."""
        self._products += products
        self._typical = np.fmax(self._typical, typical)

    def covariance(self) -> Array:
        """Give the covariance whose intervals are the floor, with shape (..., terms, terms)."""
        squares = diagonal(self._products)
        scale = np.where(squares > 0, least_error(self._typical) / np.sqrt(squares), 0)
        return np.nan_to_num(self._products) * outer(scale, scale)


def clustering(wrong: Array, cluster: Array) -> float:
    """Give how many validated rows would have an unseen error together, given those seen to be `wrong`.

    That is the design effect Σₖ (Σᵢ (eᵢ − ē))² / Σᵢ (eᵢ − ē)², or 1 if that is more. Here eᵢ marks a wrong row, and the
    inner sum is over the rows of cluster k. If none is wrong, it is Σ nₖ² / Σ nₖ for clusters of nₖ rows. Both arrays
    have shape (validated rows,).
    """
    cluster = np.unique(cluster, return_inverse=True)[1]
    sizes = np.bincount(cluster)
    if not wrong.any():
        return float(matmul(sizes, sizes) / len(cluster))
    excess = np.bincount(cluster, wrong - wrong.mean())
    return max(float(matmul(excess, excess) / (len(wrong) * wrong.var() or np.inf)), 1)


def at_least(estimate: Estimate, least: Array | None, alpha: float) -> Estimate:
    """Widen the intervals that are narrower than those of the covariance `least`, and raise their variances to it.

    With V the estimate's covariance and L the floor's, both of shape (scenario, group, size, size), Vⱼₖ gains sⱼ sₖ
    Lⱼₖ. Here sⱼ² is 1 − Vⱼⱼ / Lⱼⱼ for an estimate that is raised, and 0 for any other.
    """
    if least is None:
        return estimate
    least_variance = diagonal(least)
    half_width = ndtri(1 - alpha / 2) * np.sqrt(least_variance)
    low = np.minimum(estimate.low, estimate.value - half_width)
    high = np.maximum(estimate.high, estimate.value + half_width)
    if estimate.covariance is None:
        return replace(estimate, low=low, high=high)
    variance = diagonal(estimate.covariance)
    if estimate.draws is None:
        # The choice is made at 95%, so that the standard error doesn't depend on alpha.
        quantile = stdtrit(np.minimum(estimate.df, NORMAL_DF), 0.975)
        raised = quantile**2 * variance < NORMAL_QUANTILE**2 * least_variance
        low = np.where(raised, estimate.value - half_width, estimate.low)
        high = np.where(raised, estimate.value + half_width, estimate.high)
        df = np.where(raised, np.inf, estimate.df)
    else:
        raised, df = variance < least_variance, np.asarray(estimate.df)
    # Adding a multiple of `least`, and not just of its diagonal, keeps the correlations that contrasts need.
    share = np.sqrt(np.where(raised, 1 - variance / least_variance, 0))
    covariance = estimate.covariance + least * outer(share, share)
    parts = () if raised.any() else estimate.parts
    return replace(estimate, low=low, high=high, covariance=covariance, df=df, parts=parts, least=least)


def start_for_calibrations(fitted: Fitted) -> Callable[[], Array | None]:
    """Start to find the coefficients' floor, whose sums are gathered during the next pass over the rows.

    Call the result after that pass. It gives the floor's covariance, or None if no error has a known size.
    """
    coefficients = fitted.linearised("coefficients")
    fits = [each for each in coefficients.components if isinstance(each, Regression) and each.unseen is not None]
    if not fits:
        return lambda: None
    jacobians = [_jacobian(coefficients, fit) for fit in fits]
    sums = [
        fitted.beside_next_pass(fit.sample or 0, partial(_add_moves, fit, jacobian))
        for fit, jacobian in zip(fits, jacobians, strict=True)
    ]

    def finish() -> Array | None:
        found: list[Mapping[int, Array]] = [each(True) for each in sums]
        if not all(found):
            return None
        products = np.sum([jacobian @ own[0] @ jacobian.mT for jacobian, own in zip(jacobians, found, strict=True)], 0)
        floor = Floor(*products.shape[:-1])
        floor.add(products, np.sqrt(np.sum([own[1] for own in found], axis=0) / diagonal(products)))
        return floor.covariance()

    return finish


def _jacobian(coefficients: Linearised, fit: Regression) -> Array:
    """Find how the coefficients move with a regression's whitened coefficients."""
    assert fit.root is not None
    return coefficients.jacobian([fit]) @ fit.root.mT


def _add_moves(fit: Regression, jacobian: Array, tile: Tile, sums: dict[int, Array]) -> None:
    """Add up how each row would move the coefficients if its residual in a regression were of the unseen size.

    The row moves the regression's whitened coefficients by m = w R x e, for its weight w, its whitened terms R x and
    that residual e. It moves the estimates by d = J m, where J is the `jacobian`, with shape (scenario, group, size,
    terms). `sums[0]` is Σ m m′, (group, terms, terms), and `sums[1]` is Σ d⁴, (scenario, group, size).
    """
    if (whitened := fit.whitened_design(tile)) is None:
        return
    assert fit.unseen is not None
    design, root_weight = whitened
    moves = design * (root_weight * tile.for_panes(fit.unseen)[:, None])[:, None]
    if not sums:
        sums[0], sums[1] = np.zeros(fit.inverse.shape), np.zeros(jacobian.shape[:-1])
    np.add.at(sums[0], tile.group, gram(moves))
    # An external sample that is pooled over the groups moves the coefficients of them all.
    pooled = len(fit.value) < jacobian.shape[1]
    for total, slopes in zip(sums[1], jacobian, strict=True):
        squares = matmul(slopes[:, None] if pooled else tile.for_panes(slopes), moves) ** 2
        if pooled:
            total += np.vecdot(squares, squares).sum(axis=1)
        else:
            np.add.at(total, tile.group, np.vecdot(squares, squares))
