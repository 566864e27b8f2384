"""SIMEX's simulation step: refit a logistic, Poisson or Cox model with extra error in the covariates.

The mean of many refits is an estimator whose influence is the mean of theirs (Carroll, Küchenhoff, Lombard and
Stefanski 1996). Its dependence on an estimated error covariance is found along the same simulated paths.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import diagonal, invert, join, matrix_root
from polars_mecor.core.families.likelihood import Likelihood
from polars_mecor.core.fitting.failures import flag_failures
from polars_mecor.core.fitting.held import Tabulated
from polars_mecor.core.measurement.random_error import RandomError
from polars_mecor.core.optimise.optimum import NO_MAXIMUM, PARTLY_INFINITE
from polars_mecor.core.scan.held import HeldSample
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.core.stages.quantities import Quantity, Values, evaluate
from polars_mecor.options import Options
from polars_mecor.progress import bar

CELLS = 200_000
"""The most cells in a batch of noisy designs, so that it stays in the processor's cache."""


def simulated_curve(inputs: Inputs, error: RandomError, lambdas: Sequence[float], options: Options) -> Quantity:
    """The estimates at each λ, from 0, with trailing axes (lambdas, terms)."""
    model, naive, held = inputs.model, inputs.naive, inputs.fitter.rows
    assert held is not None
    shape = (model.n_scenarios, inputs.totals.batch)
    p, k, levels = len(model.prone), model.n_terms, len(lambdas) - 1
    covariance = np.broadcast_to(evaluate(error.covariance), (*shape, p, p))
    means = np.zeros((*shape, levels, k))
    influence = np.zeros((shape[0], levels, k, len(held)))
    paths = np.zeros((*shape, levels, k, p, p))
    pairs = -(-options.n_sim // 2)
    with bar(options.progress, "SIMEX", "fits", int((~inputs.problems.failed).sum()) * levels * pairs * 2) as advance:
        for group, rows, span in inputs.fitter.members(inputs):
            likelihood = inputs.family.likelihood(model, rows)
            status, runaway = np.zeros(shape, int), np.zeros((shape[1], k), bool)
            for scenario in np.flatnonzero(~inputs.problems.failed[:, group]):
                generator = np.random.default_rng([options.entropy, 3, group])
                for noise in _noise(rows, error, covariance[scenario, group], pairs, k, generator):
                    refit = partial(_refit, inputs, likelihood, rows, group)
                    value = np.tile(naive.value[group], (len(noise), 1))
                    for level, extra in enumerate(lambdas[1:]):
                        value, by_row, slopes, fault = refit(np.sqrt(extra) * noise, value)
                        means[scenario, group, level] += value.sum(axis=0) / (2 * pairs)
                        influence[scenario, level, :, span] += by_row / (2 * pairs)
                        paths[scenario, group, level] += slopes / (2 * pairs)
                        if fault:
                            status[scenario, group], runaway[group] = fault
                        advance(len(noise))
            flag_failures(inputs, status, runaway)
    fits = [
        Tabulated(mean.reshape(shape[1], -1), by_row.reshape(levels * k, -1), held.patterns)
        for mean, by_row in zip(means, influence, strict=True)
    ]
    share = evaluate(error.mean_share)
    inverse, _ = invert(covariance * share, diagonal(covariance) <= 0)

    def curve(at: Values) -> Array:
        mixing = (error.covariance(at) - covariance) * share @ inverse / 2
        fitted = sum(at[fit] * own[:, None, None] for fit, own in zip(fits, np.eye(shape[0]), strict=True))
        assert isinstance(fitted, np.ndarray)
        moved = fitted.reshape(*fitted.shape[:-1], levels, k) + (paths * mixing[..., None, None, :, :]).sum(
            axis=(-2, -1)
        )
        return join([at[naive][..., None, :], moved], axis=-2)

    return curve


def _noise(
    rows: HeldSample, error: RandomError, covariance: Array, pairs: int, k: int, generator: np.random.Generator
) -> Iterator[Array]:
    """Batches of errors like the real ones, shape (draws, studies, rows). Opposite pairs cancel much chance."""
    roots = {pattern: matrix_root(covariance * error.share(pattern)) for pattern in rows.patterns}
    step = max(CELLS // (2 * k * len(rows)), 1)
    for start in range(0, pairs, step):
        noise = generator.standard_normal((min(step, pairs - start), len(covariance), len(rows)))
        for pattern, index in rows.by_pattern.items():
            noise[..., index] = roots[pattern] @ noise[..., index]
        noise *= error.scales @ rows.z
        yield np.concatenate([noise, -noise])


def _refit(
    inputs: Inputs, likelihood: Likelihood, rows: HeldSample, group: int, noise: Array, start: Array
) -> tuple[Array, Array, Array, tuple[int, Array] | None]:
    """Each draw's estimates; the rows' influence and ∂β/∂E for (I + E) × noise, summed over draws; and any fault."""
    prone, weight = inputs.model.prone, rows.weight[None]
    x = np.tile(rows.z[: inputs.model.n_terms], (len(noise), 1, 1))
    x[:, prone] += noise
    absent = (inputs.unfitted[group] | inputs.naive.fixed[group])[None]
    found = likelihood.maximise(x, weight, absent, skip=np.zeros(1, bool), origin=0.0, start=start)
    terms, weighted = likelihood.row_terms(x, weight, found.value), (noise * weight).mT
    direct = np.eye(x.shape[1])[:, prone, None] * (terms.residual[:, None] @ weighted)[:, None]
    equations = direct - (terms.sensitivity @ weighted)[:, :, None] * found.value[:, None, prone, None]
    slopes = np.einsum("dij,djab->iab", found.inverse, equations)
    # Only chance can separate a noisy design in a new direction, and a mean of such fits is no estimate.
    found.status[found.status == PARTLY_INFINITE] = NO_MAXIMUM
    worst = found.status.argmax()
    fault = (found.status[worst], found.runaway[worst]) if found.status.any() else None
    return found.value, terms.influence(weight, found.inverse).sum(axis=0), slopes, fault
