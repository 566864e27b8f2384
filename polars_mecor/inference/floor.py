"""Allow for errors of a known size that a validation subset happened not to show.

A sandwich or a bootstrap adds up what the validated rows show. If they hold no yes, no misclassified row or no rating
below the ceiling, it finds almost no variance. But a count that is seen to be 0 may have a mean of up to −log(0.025),
or 3.7. So a 95% interval must reach at least as far as 3.7 such rows would move the estimate. That is a floor: an
interval that reaches farther already is left as it is.

One such row would move an estimate by some amount d, which differs between rows. `reach.py` finds the typical amount
for whatever is reported. For a calibration it is taken to be √(Σ d⁴ / Σ d²).
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from polars_mecor.fitting.components import Regression
from polars_mecor.fitting.quantities import Linearised
from polars_mecor.inference.fitted import Fitted
from polars_mecor.inference.intervals import NORMAL_DF, Estimate
from polars_mecor.inference.reach import NORMAL_QUANTILE, UNSEEN_ROWS, Moves, Reach
from polars_mecor.numerics.arrays import BATCH_NUMBERS, Array
from polars_mecor.numerics.linalg import diagonal, gram, outer
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.held import chosen_rows, like_sizes, padded
from polars_mecor.rows.tiles import Tile

MOST_KEPT_ROWS = 5000
"""A calibration with more rows than this has its floor bounded from sums, so that memory stays flat."""


def least_error(move: Array | float) -> Array:
    """Give 3.7 d / 1.96: the standard error whose 95% interval reaches as far as 3.7 rows that each `move` it by d."""
    return np.asarray(move) * UNSEEN_ROWS / NORMAL_QUANTILE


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


def at_least(estimate: Estimate, least: Reach | None, alpha: float, weights: Array | None = None) -> Estimate:
    """Widen each side of an interval that falls short of its floor, and raise the variance to match the longer side.

    The estimate is of the coefficients or, if there are `weights`, of those combinations, as `combined` gives them.
    """
    if least is None:
        return estimate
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


def start_for_calibrations(fitted: Fitted) -> Callable[[], Reach | None]:
    """Start to find the coefficients' floor, from what is gathered during the next pass over the rows.

    Call the result after that pass. It gives None if no error has a known size.
    """
    coefficients = fitted.linearised("coefficients")
    fits = [each for each in coefficients.components if isinstance(each, Regression) and each.unseen is not None]
    if not fits:
        return lambda: None
    jacobians = [_jacobian(coefficients, fit) for fit in fits]
    gathered = []
    for fit, jacobian in zip(fits, jacobians, strict=True):
        # An external sample that is pooled over the groups moves the coefficients of them all.
        copies = jacobian.shape[1] // len(fit.value)
        kept = fit.rows <= min(MOST_KEPT_ROWS, BATCH_NUMBERS / copies)
        gathered.append(fitted.beside_next_pass(fit.sample or 0, partial(_add_moves, fit, kept), fit.patterns))

    def finish() -> Reach | None:
        found = [(jacobian, each(True)) for jacobian, each in zip(jacobians, gathered, strict=True)]
        if not all(sums for _, sums in found):
            return None
        squares = np.sum([jacobian @ sums[0] @ jacobian.mT for jacobian, sums in found], axis=0)
        moves = [each for jacobian, sums in found for each in _kept_moves(jacobian, sums)]
        return Reach(np.nan_to_num(squares) * least_error(1) ** 2, moves)

    return finish


def _jacobian(coefficients: Linearised, fit: Regression) -> Array:
    """Find how the coefficients move with a regression's whitened coefficients: (scenario, group, size, terms)."""
    assert fit.root is not None
    return coefficients.jacobian([fit]) @ fit.root.mT


def _add_moves(fit: Regression, kept: Array, tile: Tile, sums: dict[int, Any]) -> None:
    """Note how each row would move a regression's whitened coefficients if its residual were of the unseen size.

    That is m = w R x e, for its weight w, its whitened terms R x and that residual e. `sums[1]` lists the groups and
    the m of the rows whose group is marked as `kept`. For the others, `sums[0]` is Σ h m m′, where h is the leverage.
    That bounds any combination's typical d², since no row holds more than about h of its Σ d².
    """
    if (whitened := fit.whitened_design(tile)) is None:
        return
    assert fit.unseen is not None
    design, root_weight = whitened
    moves = design * (root_weight * tile.for_panes(fit.unseen)[:, None])[:, None]
    if not sums:
        sums[0], sums[1] = np.zeros(fit.inverse.shape), []
    own = kept[tile.group]
    if not own.all():
        np.add.at(sums[0], tile.group, gram(moves, (design**2).sum(axis=1) * ~own[:, None]))
    if own.any():
        chosen = (tile.z[:, 0] > 0) & own[:, None]
        sums[1].append((np.repeat(tile.group, chosen.sum(axis=1)), chosen_rows(moves, chosen)))


def _kept_moves(jacobian: Array, sums: Mapping[int, Any]) -> Iterator[Moves]:
    """Give the moves d = J m of the rows that `_add_moves` kept, where J is the `jacobian`."""
    if not sums[1]:
        return
    group, moves = (np.concatenate(each, axis=-1) for each in zip(*sums[1], strict=True))
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    stops = np.cumsum(sizes)
    for alike in like_sizes(sizes):
        if len(groups := alike[sizes[alike] > 0]):
            places, real = padded((stops - sizes)[groups], stops[groups])
            by_group = (moves[:, order[places]] * real).swapaxes(0, 1)
            groups = groups if len(sums[0]) > 1 else np.arange(jacobian.shape[1])
            d = np.nan_to_num(matmul(jacobian[:, groups], by_group))
            yield Moves.either_way(groups, d, np.ones(len(groups)), power=2)
