"""Allow for errors of a known size that a validation subset happened not to show.

A sandwich or a bootstrap adds up what the validated rows show. If they hold no yes, no misclassified row or no rating
below the ceiling, it finds almost no variance. But a count that is seen to be 0 may have a mean of up to −log(0.025),
or 3.7. So a 95% interval must reach at least as far as 3.7 such rows would move the estimate. That is a floor: an
interval that reaches farther already is left as it is.

One such row would move an estimate by some amount d, which differs between rows. `reach.py` finds the typical amount
for whatever is reported. For a calibration it is taken to be √(Σ d⁴ / Σ d²).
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
from polars_mecor.inference.reach import NORMAL_QUANTILE, UNSEEN_ROWS, Reach
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import diagonal, gram, outer
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.tiles import Tile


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


def at_least(estimate: Estimate, least: Reach | Array | None, alpha: float, weights: Array | None = None) -> Estimate:
    """Widen each side of an interval that falls short of its floor, and raise the variance to match the longer side.

    The estimate is of the coefficients or, if there are `weights`, of those combinations, as `combined` gives them. A
    covariance stands for the floor that its own intervals make.
    """
    if least is None:
        return estimate
    least = least if isinstance(least, Reach) else Reach(least)
    if weights is None:
        reach, most = least.limits(np.eye(estimate.value.shape[-1]))
    else:
        reach, most = (each[..., None] for each in least.limits(weights))
    down, up = reach * ndtri(1 - alpha / 2) / NORMAL_QUANTILE
    lowest, highest = _possible(estimate.value, most)
    widened = replace(
        estimate,
        value=estimate.value.clip(lowest, highest),
        low=np.minimum(estimate.low, estimate.value - down).clip(lowest, highest),
        high=np.maximum(estimate.high, estimate.value + up).clip(lowest, highest),
    )
    if estimate.covariance is None:
        return widened

    # The choice is made at 95%, so that the standard error doesn't depend on alpha.
    variance, longer = diagonal(estimate.covariance), reach.max(axis=0)
    raised = stdtrit(np.minimum(estimate.df, NORMAL_DF), 0.975) ** 2 * variance < longer**2
    # Adding a multiple of Σ d d′, and not just of its diagonal, gives `vcov` the correlations of what is unseen.
    products = least.products() if weights is None else np.ones((1, 1))
    scale = np.sqrt(np.where(raised, ((longer / NORMAL_QUANTILE) ** 2 - variance) / diagonal(products), 0))
    covariance = estimate.covariance + np.nan_to_num(products) * outer(scale, scale)
    widened = replace(widened, covariance=covariance, df=np.where(raised, np.inf, estimate.df))
    if weights is not None:
        return widened
    return replace(widened, least=least.beside(estimate.covariance), seen=replace(estimate, draws=None, parts=()))


def _possible(value: Array, most: Array) -> Array:
    """Give the limits of a value that can move only so far down and up. Those of a share are exactly 0 and 1."""
    limits = np.array([value - most[0], value + most[1]])
    whole = limits.round() + 0  # The sum turns −0 into 0.
    return np.where(abs(limits - whole) < 1e-9 * most.sum(axis=0), whole, limits)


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
