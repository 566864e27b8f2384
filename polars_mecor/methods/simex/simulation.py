"""SIMEX's simulation step: refit a logistic, Poisson or Cox model with extra error in the covariates.

The mean of many refits is an estimator whose influence is the mean of theirs (Carroll, Küchenhoff, Lombard and
Stefanski 1996). Its dependence on an estimated error covariance is found along the same simulated paths.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from polars_mecor.calibration.random_error import RandomError
from polars_mecor.families.likelihood import Likelihood
from polars_mecor.fitting.failures import flag_failures
from polars_mecor.fitting.held import Tabulated
from polars_mecor.fitting.inputs import Inputs, Member
from polars_mecor.fitting.quantities import Quantity, Values, evaluate
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import diagonal, invert, join, matrix_root
from polars_mecor.numerics.newton import NO_MAXIMUM, PARTLY_INFINITE
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.options import Options
from polars_mecor.progress import bar
from polars_mecor.rows.held import HeldSample

CELLS = 200_000
"""The most cells in a batch of noisy designs, so that it stays in the processor's cache."""


def simulated_curve(inputs: Inputs, error: RandomError, lambdas: Sequence[float], options: Options) -> Quantity:
    """Simulate the estimates at each λ, from 0, and give them with trailing axes (lambdas, terms)."""
    simulation = _Simulation(inputs, error, lambdas[1:], options)
    n_fits = int((~inputs.problems.failed).sum()) * len(lambdas[1:]) * simulation.n_draws
    with bar(options.progress, "SIMEX", "fits", n_fits) as advance:
        for member in inputs.fitter.members(inputs):
            simulation.run(member, advance)
    return simulation.curve()


class _Refits(NamedTuple):
    """The fits to one batch of noisy designs."""

    estimates: Array
    """Shape (draws, terms)."""
    influence: Array
    """Each row's influence, summed over the draws."""
    noise_slopes: Array
    """∂β/∂E when the noise becomes (I + E) × noise, summed over the draws."""
    fault: tuple[int, Array] | None
    """If any fit failed, the worst one's status and its runaway coefficients."""


class _Simulation:
    """The means over the draws of what `_Refits` holds, in each scenario and group and at each positive λ."""

    def __init__(self, inputs: Inputs, error: RandomError, lambdas: Sequence[float], options: Options) -> None:
        assert inputs.fitter.rows is not None
        self._inputs, self._error, self._lambdas = inputs, error, lambdas
        self._naive = inputs.naive
        self._patterns = inputs.fitter.rows.patterns
        self._seed = options.entropy
        self.n_draws = options.n_sim + options.n_sim % 2
        """It is even, since draws come in opposite pairs."""
        n_scenarios, batch = inputs.model.n_scenarios, inputs.totals.batch
        n_prone, curve_shape = len(inputs.model.prone), (len(lambdas), inputs.model.n_terms)
        self._covariance = np.broadcast_to(evaluate(error.covariance), (n_scenarios, batch, n_prone, n_prone))
        self._estimates = np.zeros((n_scenarios, batch, *curve_shape))
        self._influence = np.zeros((n_scenarios, *curve_shape, len(inputs.fitter.rows)))
        self._noise_slopes = np.zeros((n_scenarios, batch, *curve_shape, n_prone, n_prone))

    def run(self, member: Member, advance: Callable[[int], object]) -> None:
        """Simulate one group in each scenario that has not failed, and flag the scenarios in which a refit fails."""
        inputs, n_terms = self._inputs, self._inputs.model.n_terms
        group, rows, span = member
        likelihood = inputs.family.likelihood(inputs.model, rows)
        status = np.zeros(inputs.problems.failed.shape, int)
        runaway = np.zeros((inputs.totals.batch, n_terms), bool)
        for scenario in np.flatnonzero(~inputs.problems.failed[:, group]):
            # Every scenario has the same random numbers. The 3 keeps them apart from the seed's other uses.
            generator = np.random.default_rng([self._seed, 3, group])
            covariance = self._covariance[scenario, group]
            for noise in _noise(rows, self._error, covariance, self.n_draws // 2, n_terms, generator):
                start = np.tile(self._naive.value[group], (len(noise), 1))
                for level, extra in enumerate(self._lambdas):
                    refits = _refit(inputs, likelihood, rows, group, np.sqrt(extra) * noise, start)
                    self._estimates[scenario, group, level] += refits.estimates.sum(axis=0) / self.n_draws
                    self._influence[scenario, level, :, span] += refits.influence / self.n_draws
                    self._noise_slopes[scenario, group, level] += refits.noise_slopes / self.n_draws
                    if refits.fault:
                        status[scenario, group], runaway[group] = refits.fault
                    start = refits.estimates
                    advance(len(noise))
        flag_failures(inputs, status, runaway)

    def curve(self) -> Quantity:
        """Give the naive and then the mean estimates, as a quantity that moves with the rows and the error."""
        n_scenarios, batch, n_lambdas, n_terms = self._estimates.shape
        fits = [
            Tabulated(estimates.reshape(batch, -1), influence.reshape(n_lambdas * n_terms, -1), self._patterns)
            for estimates, influence in zip(self._estimates, self._influence, strict=True)
        ]
        share = evaluate(self._error.mean_share)
        inverse, _ = invert(self._covariance * share, diagonal(self._covariance) <= 0)

        def curve(at: Values) -> Array:
            # To first order, (I + E) × noise has the covariance Σ + dΣ when E = dΣ Σ⁻¹ / 2.
            mixing = (self._error.covariance(at) - self._covariance) * share @ inverse / 2
            from_error = (self._noise_slopes * mixing[..., None, None, :, :]).sum(axis=(-2, -1))
            # Each scenario's fit goes to its own place on the axis of scenarios.
            fitted = sum(at[fit] * place[:, None, None] for fit, place in zip(fits, np.eye(n_scenarios), strict=True))
            assert isinstance(fitted, np.ndarray)
            simulated = fitted.reshape(*fitted.shape[:-1], n_lambdas, n_terms) + from_error
            return join([at[self._naive][..., None, :], simulated], axis=-2)

        return curve


def _noise(
    rows: HeldSample, error: RandomError, covariance: Array, pairs: int, n_terms: int, generator: np.random.Generator
) -> Iterator[Array]:
    """Draw batches of errors like the real ones, shape (draws, studies, rows). Opposite pairs cancel much chance."""
    roots = {pattern: matrix_root(covariance * error.share(pattern)) for pattern in rows.patterns}
    step = max(CELLS // (2 * n_terms * len(rows)), 1)
    for start in range(0, pairs, step):
        noise = generator.standard_normal((min(step, pairs - start), len(covariance), len(rows)))
        for pattern, index in rows.by_pattern.items():
            noise[..., index] = matmul(roots[pattern], noise[..., index])
        noise *= matmul(error.scales, rows.z)
        yield np.concatenate([noise, -noise])


def _refit(inputs: Inputs, likelihood: Likelihood, rows: HeldSample, group: int, noise: Array, start: Array) -> _Refits:
    """Fit one group's outcome with each draw of noise added to the error-prone terms."""
    prone, weight = inputs.model.prone, rows.weight[None]
    x = np.tile(rows.z[: inputs.model.n_terms], (len(noise), 1, 1))
    x[:, prone] += noise
    absent = (inputs.unfitted[group] | inputs.naive.fixed[group])[None]
    optimum = likelihood.maximise(x, weight, absent, skip=np.zeros(1, bool), origin=0.0, start=start)
    terms = likelihood.row_terms(x, weight, optimum.value)
    # The noise enters the equations Σ x × residual twice: directly in x, and through the residual.
    weighted_noise = (noise * weight).mT
    direct = np.eye(x.shape[1])[:, prone, None] * matmul(terms.residual[:, None], weighted_noise)[:, None]
    equations = direct - matmul(terms.sensitivity, weighted_noise)[:, :, None] * optimum.value[:, None, prone, None]
    noise_slopes = np.einsum("dij,djab->iab", optimum.inverse, equations)
    # Only chance can separate a noisy design in a new direction, and a mean of such fits is no estimate.
    optimum.status[optimum.status == PARTLY_INFINITE] = NO_MAXIMUM
    worst = optimum.status.argmax()
    fault = (optimum.status[worst], optimum.runaway[worst]) if optimum.status.any() else None
    return _Refits(optimum.value, terms.influence(weight, optimum.inverse).sum(axis=0), noise_slopes, fault)
