"""The least width of the intervals within strata, which allows for what the subset can't show.

That is errors of a known size, levels with few validated rows, and too few pairs. The symbols are those of
`cross_products.py`. Also, A holds the terms' cross-products, and b = (−β, 1) turns terms and outcome into a residual.
Each covariance has shape (terms, terms).
"""

from collections.abc import Iterator, Mapping

import numpy as np

from polars_mecor.fitting.inputs import Inputs
from polars_mecor.inference.floor import clustering
from polars_mecor.inference.reach import Moves, Reach
from polars_mecor.methods.debias.fixed_effects.cross_products import WithinFit
from polars_mecor.methods.debias.fixed_effects.pairs import ENOUGH_PAIRS
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.model import ErrorProne, Model


def least_covariances(inputs: Inputs, fits: Mapping[int, WithinFit]) -> Reach:
    """Give the floor for the intervals. See `inference/reach.py`."""
    least = np.zeros((1, inputs.totals.batch, inputs.model.n_terms, inputs.model.n_terms))
    for number, fit in fits.items():
        least[0, number] = _for_thin_levels(fit) + _for_few_pairs(fit)
    moves = [each for number, fit in fits.items() for each in _unseen_errors(inputs.model, number, fit)]
    return Reach(least, moves)


def _entries(model: Model, study: ErrorProne) -> list[int]:
    """List the positions in z of a study's variable by itself: its own or, for a category, one for each level."""
    if not study.levels:
        return [study.entry]
    names = {f"{study.name}[{level}]" for level in study.levels}
    return [term for term, name in enumerate(model.corrected_terms) if name in names]


def _unseen_errors(model: Model, number: int, fit: WithinFit) -> Iterator[Moves]:
    """For errors of a known size, give how far one step δ in true value j would move the fit.

        d = A⁻¹ (t̃ bⱼ + 1ⱼ r) δ √(g (g − w))

    t̃ holds the row's centred true terms, r is its residual and 1ⱼ picks term j.
    """
    steps = {
        entry: study.scale.step or 1 for study in model.studies if study.discrete for entry in _entries(model, study)
    }
    true = fit.predicted + fit.errors * (1 - fit.share)
    residual = matmul(fit.to_residual, true)
    # A typical error is in no outlier, so each row is given a residual of the usual size.
    residual = np.sign(residual) * np.sqrt(np.average(residual**2, weights=fit.weight))
    stands_for = np.sqrt(fit.weight * np.maximum(fit.weight - fit.rows.weight, 0))
    for entry, step in steps.items():
        change = true * fit.to_residual[entry] + np.outer(np.eye(len(true))[entry], residual)
        moves = matmul(fit.inverse, change[:-1]) * step * stands_for
        together = clustering(abs(fit.errors[entry]) > step / 2, fit.rows.cluster)
        yield Moves.either_way(np.array([number]), moves[None, None], np.array([together]))


def _for_thin_levels(fit: WithinFit) -> Array:
    """Give a floor for the levels with few validated rows, from how little those say of the level's mean error.

        Σ_levels d d′ σ² / n,    d = q A⁻¹ Σ_level w m̃

    A level has n validated rows, and the share q of it is not validated. σ² is the mean square of b′e.

    A prediction shrinks a level's effect, and with n = 0 nothing undoes that. So σ² / n is then replaced by σ² plus the
    largest squared effect of that variable's levels.
    """
    error_variance = np.average(matmul(fit.to_residual, fit.errors) ** 2, weights=fit.weight)
    least = np.zeros_like(fit.inverse)
    for level in fit.thin_levels:
        move = fit.inverse @ fit.with_entries[:-1] @ level.indicator * level.unvalidated_share
        unknown = error_variance + (fit.value[level.terms] ** 2).max(initial=0)
        least += np.outer(move, move) * (error_variance / level.n_validated if level.n_validated else unknown)
    return least


def _for_few_pairs(fit: WithinFit) -> Array:
    """Give a floor for the variance of the sum over pairs, if too few were validated to show it themselves.

        (E[u u′] E[r²] + E[u r] E[u r]′) P² / (2 n),    u = A⁻¹ e,    r = b′e

    That is the variance of a mean of n products of independent errors, where n is `n_pairs` and P is `all_pairs`. With
    no pair n is taken as 1, which spans all that the sum could be.
    """
    if fit.n_pairs >= ENOUGH_PAIRS:
        return np.zeros_like(fit.inverse)
    stands_for = np.maximum(fit.weight - fit.rows.weight, 0) / fit.weight.sum()
    moves, error = matmul(fit.inverse, fit.errors[:-1]), matmul(fit.to_residual, fit.errors)
    crossed = matmul(moves, error * stands_for)
    of_product = (matmul(moves * stands_for, moves.T) * matmul(error**2, stands_for) + np.outer(crossed, crossed)) / 2
    return of_product * fit.all_pairs**2 / max(fit.n_pairs, 1)
