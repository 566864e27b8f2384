"""The distribution of continuous true values X, given all that a row holds but its outcome.

Let D be the terms and auxiliary variables, without the substitutes whose error is purely random. Then

    X | D ~ N(B D, V),    M = X + U,    U ~ N(0, N),

where M holds each study's unbiased measure in the row, if it has one: a reference (with N = 0), a mean of replicates,
or a substitute of assumed variance. B is the regression of M on D, and V is its residual covariance less the mean of N.
With K = V (V + N)⁻¹ over the measures that a row has, its X has mean B D + K (M − B D) and variance V − K V.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations

import numpy as np

from polars_mecor.calibration.calibrate import Calibrations, calibrate, measure, regression
from polars_mecor.calibration.random_error import STAGE, RandomError
from polars_mecor.calibration.replicates import replicate_f_test
from polars_mecor.errors import listed
from polars_mecor.fitting.components import Average, Regression
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Values, evaluate
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import diagonal, join, solve, stack, whiten
from polars_mecor.rows.model import ErrorProne, Pattern

VARIANCE_RIDGE = 1e-13
"""The share of a measure's variance that is added to V, which is 0 if a substitute is perfect."""


def gain(prior: Array, noise: Array, seen: Array) -> tuple[Array, Array]:
    """Give the gain K = V (V + N)⁻¹, and that inverse itself, over the measures that are `seen`.

    V is `prior` and N is `noise`. All four matrices have shape (..., studies, studies).
    """
    both, identity = np.outer(seen, seen), np.eye(len(seen))
    inverse = solve(np.where(both, prior + noise, identity), identity) * both
    return prior @ inverse, inverse


class TrueValues:
    """The fitted distribution of the true values. Matrices have a row for each study, indexed by a and b.

    A row's *pattern* says which measures it has, and how many replicates. M, N and K depend on it.
    """

    def __init__(self, inputs: Inputs) -> None:
        model = inputs.model
        self._inputs, self.studies = inputs, model.studies
        self._random = np.array([study.random for study in self.studies])
        self._selected = any(study.measures and study.measures.selection for study in self.studies)
        self._excluded = [study.entry for study in self.studies if study.random]
        """The substitutes that are measures in M, and so are left out of D."""
        self.fits = [self._regression(study) for study in self.studies]
        """For each study, the regression of its measure on D."""
        self._external_calibration = calibrate(inputs).rows if self.fits[0].sample else None

        noisy = [study for study in self.studies if study.measures is None or study.measures.sum_of_squares is not None]
        self._noisy = np.array([[study is each for each in noisy] for study in self.studies], float)
        """Places the studies whose measures have error, which are its columns, among all the studies."""
        self._error = RandomError(inputs, noisy) if noisy else None
        self._variances = [
            inputs.residual_variance(fit, lost=(fit.rows - fit.df)[:, None], stage=STAGE) for fit in self.fits
        ]
        self._pairs = list(combinations(range(len(self.studies)), 2))
        """The pairs of studies. A symmetric matrix is estimated as its diagonal, and then a cell for each of these."""
        self._covariances = [self._covariance()] if self._pairs else []
        self._shares = self._mean_shares() if noisy else []

        self.centres = inputs.totals.origin[:, : model.n_terms].copy()
        """The origin of each term, from which its true value is measured."""
        for study in self.studies:
            if study.measures:
                self.centres[:, study.entry] = inputs.samples[study.measures.sample].origin[:, study.measures.first]
        self._check()

    def _measure(self, study: ErrorProne, pattern: Pattern) -> Array:
        """Give the loadings of one study's unbiased measure or, if the main data have none, of its substitute."""
        identity = self._inputs.model.identity
        if study.measures is None or study.is_external:
            return identity[study.entry]
        return study.measures.mean(identity, pattern)

    def measures(self, pattern: Pattern) -> Array:
        """Give the loadings of the measures M, with shape (studies, len(z))."""
        return np.array([self._measure(study, pattern) for study in self.studies])

    def _available(self, pattern: Pattern) -> Array:
        """Mark the studies that have an unbiased measure in the rows of a pattern."""
        counted = [each.measures and each.is_internal and pattern[each.measures.slot] for each in self.studies]
        return self._random | np.array(counted, bool)

    def seen(self, pattern: Pattern) -> Array:
        """Mark the measures that a row's likelihood uses.

        A subset that was not drawn at random may have been chosen by something outside the model. So its further
        measures serve only the error model, where weights undo the choice.
        """
        return self._random if self._selected else self._available(pattern)

    def share(self, pattern: Pattern) -> Array:
        """Give N as a multiple of one measurement's error covariance, such as 1 / k for a mean of k replicates."""
        if self._error is None:
            return np.ones((len(self.studies),) * 2)
        return self._noisy @ self._error.share(pattern) @ self._noisy.T

    def _regression(self, study: ErrorProne) -> Regression:
        """Regress one study's measure on D, which gives its row of B."""
        inputs = self._inputs
        if not self._excluded:
            return regression(inputs, study)
        names = [*inputs.model.terms, *inputs.model.auxiliary]
        return inputs.regress(
            lambda pattern: self._measure(study, pattern),
            inputs.predictors(),
            names,
            subset=None if study.random else (study, 1),
            absent=inputs.absent_predictors() | np.isin(np.arange(len(names)), self._excluded),
            stage=STAGE,
            within_strata=True,
        )

    def without_substitute(self, a: int) -> Regression:
        """Regress study a's measure on the terms that hold no error of its own, in the rows that have that measure."""
        inputs, study, fit = self._inputs.without_problems(), self.studies[a], self.fits[a]
        places = np.arange(fit.value.shape[-1])
        absent = (diagonal(fit.inverse) == 0) | (places == study.entry) | (places >= inputs.model.n_terms)
        design = inputs.predictors(study.sample)
        return inputs.regress(measure(inputs, study), design, fit.names, subset=(study, 1), absent=absent)

    def _covariance(self) -> Average:
        """Average the product of each pair's residuals, and flag the fits with too few rows that have both."""
        totals, lost = self._inputs.totals, []
        shared = [[each for each in self.fits[a].fitted if each in self.fits[b].fitted] for a, b in self._pairs]
        whole = totals.pooled(sorted({pattern for patterns in shared for pattern in patterns}))
        for (a, b), own in zip(self._pairs, map(totals.pooled, shared), strict=True):
            most = np.maximum(*(self.fits[each].rows - self.fits[each].df for each in (a, b)))
            self._inputs.problems.flag(
                own.rows <= most + 1,
                f"Too few rows have measures of both {self.studies[a].name!r} and {self.studies[b].name!r}, and the "
                "likelihood needs their covariance. Measure both in the same rows, or use regcal.",
            )
            lost.append(most * (own.weight / own.rows) / (whole.weight / whole.rows))  # At the pair's own mean weight.

        def residuals(pattern: Pattern) -> Array:
            # A pattern that wasn't fitted is not counted, so any residual will do for it.
            return stack([fit.residual(pattern if pattern in fit.fitted else fit.fitted[0]) for fit in self.fits])

        return self._average(self._pairs, residuals, lost=np.transpose(lost))

    def _mean_shares(self) -> list[Average]:
        """Average `share` in each cell of N, allowing for the rows' own error variances or the fits' weights."""
        scales = self._inputs.model.identity[[study.row_sd or 0 for study in self.studies]]

        def average(cells: list[tuple[int, int]], root: Callable[[Pattern], Array] | None = None) -> Average:
            def variables(pattern: Pattern) -> Array:
                return stack([root(pattern)] * len(scales)) if root else scales

            return self._average(cells, variables, factors=self.share, root_weight=root)

        diagonals = [average([(a, a)], fit.root_weight if fit.reweighted else None) for a, fit in enumerate(self.fits)]
        return diagonals + ([average(self._pairs)] if self._pairs else [])

    def _average(
        self,
        cells: list[tuple[int, int]],
        variables: Callable[[Pattern], Array],
        *,
        factors: Callable[[Pattern], Array] | None = None,
        lost: Array | float = 0,
        root_weight: Callable[[Pattern], Array] | None = None,
    ) -> Average:
        """Average some cells (a, b) of f v v′, each over the rows that have the measures of both its studies.

        In a pattern, the `variables` v have shape (..., studies, len(z)), and any `factors` f (studies, studies).
        """
        a, b = np.transpose(cells)
        fitted = [set(fit.fitted) for fit in self.fits]

        def count(pattern: Pattern) -> Array:
            measured = np.array([pattern in each for each in fitted], float)
            return measured[a] * measured[b]

        return Average(
            self._inputs.totals,
            lambda pattern: variables(pattern)[..., a, :] * (factors(pattern)[a, b, None] if factors else 1),
            lambda pattern: variables(pattern)[..., b, :],
            count=count,
            lost=lost,
            root_weight=root_weight,
            stage=STAGE,
        )

    def coefficients(self, at: Values) -> Array:
        """Give B, the coefficients of the true values on D, with shape (..., studies, len(D))."""
        if self._external_calibration:
            return self._external_calibration(at)
        return stack([at[fit] for fit in self.fits])

    def means(self, at: Values) -> Array:
        """Give the loadings of the true values' means B D. With strata they include each stratum's own intercept."""
        layout, rows = self._inputs.model.layouts[0], []
        means = self.coefficients(at) @ self._inputs.predictors()
        for study, mean in zip(self.studies, np.moveaxis(means, -2, 0), strict=True):
            if layout.views and not self._external_calibration:
                response = layout.identity[study.measures.first if study.measures else study.entry]
                mean = layout.with_intercepts(mean, response, None if study.random else study.subset)
            rows.append(mean)
        return stack(rows)

    def noise(self, at: Values) -> Array:
        """Give the covariance of one measurement's errors, in units of any standard deviations that rows have."""
        if self._error is None:
            return np.zeros((len(self.studies),) * 2)
        return self._noisy @ self._error.covariance(at) @ self._noisy.T

    def _matrix(self, at: Values, averages: list[Average]) -> Array:
        """Build a symmetric matrix from the averages for its diagonal and for the `_pairs`."""
        places = np.diag(np.arange(len(self.studies)))
        for place, (a, b) in enumerate(self._pairs, start=len(self.studies)):
            places[a, b] = places[b, a] = place
        return join([at[each] for each in averages])[..., places]

    def _mean_noise(self, at: Values) -> Array:
        """Give the mean over rows of N, the covariance of the errors in M."""
        return self.noise(at) * (self._matrix(at, self._shares) if self._shares else 0)

    def covariance(self, at: Values) -> Array:
        """Give V = Cov(M − B D) − the mean of N, the true values' covariance given D, with shape (..., studies,
        studies).
        """
        mean_square = np.stack([fit.response_squares / fit.fitted_weight for fit in self.fits], axis=-1)
        nudge = VARIANCE_RIDGE * mean_square[..., None] * np.eye(len(self.studies))
        return self._matrix(at, self._variances + self._covariances) - self._mean_noise(at) + nudge

    def _gains(self, at: Values) -> Callable[[Array, Array], Array]:
        """Give K as a function of N's `share` and of which measures are seen.

        Where each row has its own error variance, it is that of a row with their mean.
        """
        varied = np.array([study.row_sd is not None for study in self.studies])
        prior, noise, mean_noise = self.covariance(at), self.noise(at), self._mean_noise(at)
        return lambda share, seen: gain(prior, np.where(varied[:, None] | varied, mean_noise, noise * share), seen)[0]

    @cached_property
    def _estimated(self) -> tuple[Array, Callable[[Array, Array], Array]]:
        """The `means` and the `_gains` at the estimates."""
        return evaluate(self.means), self._gains(Values())

    def noise_and_gain(self, a: int) -> tuple[Array, Array, Array]:
        """Give study a's error variance in one measurement, the mean of its N, and its K at that mean.

        K has shape (scenario, batch). The others have shape (batch,), and are of the first scenario.
        """
        shape = (self._inputs.model.n_scenarios, len(self.fits[a].value))
        noise, mean_noise, prior = (
            np.broadcast_to(evaluate(each)[..., a, a], shape)
            for each in (self.noise, self._mean_noise, self.covariance)
        )
        return noise[0], mean_noise[0], prior / (prior + mean_noise)

    def guesses(self, pattern: Pattern) -> Array:
        """Give the loadings of B D + K (M − B D), the true values' mean, with shape (..., studies, len(z))."""
        means, gains = self._estimated
        return means + gains(self.share(pattern), self.seen(pattern)) @ (self.measures(pattern) - means)

    @property
    def slots(self) -> tuple[int, ...]:
        """The positions in a pattern of the counts on which `guesses` depends."""
        if self._selected:
            return ()
        of_studies = [each.measures.slot for each in self.studies if each.measures and each.is_internal]
        return (*of_studies, *(slot for slot, _ in self._inputs.model.shared_occasions.values()))

    def calibrations(self) -> Calibrations:
        """Give the calibrations that this model implies for a row that has only its substitutes.

        Their coefficients are B + K (E − B), with shape (..., studies, predictors), where E picks each study's
        substitute.
        """
        inputs, n_predictors = self._inputs, self.fits[0].value.shape[-1]

        def rows(at: Values) -> Array:
            on_predictors = self.coefficients(at)
            if not self._random.any():
                return on_predictors
            return on_predictors + self._gains(at)(np.ones(1), self._random) @ (
                np.eye(n_predictors)[inputs.model.prone] - on_predictors
            )

        def test(a: int, study: ErrorProne) -> tuple[Array, Array] | None:
            if study.measures is None:
                return None
            if not study.random:
                return self.fits[a].f_statistic(np.eye(n_predictors)[study.entry]), self.fits[a].df
            attenuation = evaluate(rows)[..., a, study.entry].reshape(-1, inputs.totals.batch)
            return replicate_f_test(inputs, study, attenuation[0])

        return Calibrations(inputs, rows, self.centres, [test(a, study) for a, study in enumerate(self.studies)])

    def limit(self, a: int, scenario: int, member: int, *, outcome: bool, exact: bool = True) -> str:
        """Say how large an error the data allow a study, for the message of a fit that failed.

        Its variance is part of what D, and the `outcome` too, leave of M. Unless that limit is `exact`, the likelihood
        may have no maximum well short of it.
        """
        study = self.studies[a]
        most = self._residual_variance(a, member, given_outcome=outcome)
        given = "the outcome and the other terms" if outcome else "the other terms"
        shape = (*self._inputs.problems.failed.shape, len(self.studies))
        variance = np.broadcast_to(diagonal(evaluate(self._mean_noise)), shape)[scenario, member, a]
        if study.measures is not None:
            return (
                f"The replicates of {study.name!r} give their mean an error variance of {variance:.6g}, and its whole "
                f"variance given {given} is {most:.6g}. Check that they measure the same thing, or collect more."
            )
        if not exact:
            if study.reliability is not None:
                return f"Assume a reliability well above {study.reliability[scenario]:g} for {study.substitute!r}."
            return (
                f"Assume an error variance well below {variance:.6g} for {study.substitute!r}, and check that its "
                "units are squared."
            )
        limit = f"The largest possible variance is {most:.6g}, that of {study.substitute!r} given {given}"
        if study.reliability is None:
            return f"{limit}, and {variance:.6g} was assumed. Assume less, and check that its units are squared."
        return f"{limit}, so assume a reliability above {1 - most / self._observed_variance(study, member):.6g}."

    def _residual_variance(self, a: int, member: int, *, given_outcome: bool) -> float:
        """Give the variance of a study's measure given D and, if that is asked for and can be had, the outcome."""
        inputs, fit = self._inputs, self.fits[a]
        variance = self._variances[a].value[member % len(fit.value), 0]
        if given_outcome and not fit.sample and not fit.reweighted:
            model, design = inputs.model, inputs.predictors()
            absent = inputs.absent_predictors() | np.isin(np.arange(len(design)), self._excluded)
            with_outcome = Regression(
                inputs.totals,
                fit.residual,
                np.vstack([design, model.identity[model.outcome]]),
                patterns=fit.fitted,
                absent=np.pad(absent, [(0, 0), (0, 1)]),
            )
            variance *= with_outcome.sse[member] / fit.sse[member]
        return variance

    def _observed_variance(self, study: ErrorProne, member: int) -> float:
        """Give the sample variance of a study's substitute."""
        total = self._inputs.totals.pooled()
        moments, n = total.products[member] / total.weight[member], total.rows[member]
        return (moments[study.entry, study.entry] - moments[0, study.entry] ** 2) * n / (n - 1)

    @property
    def noisy(self) -> list[int]:
        """The studies whose measures have error."""
        return np.flatnonzero(self._noisy.any(axis=1)).tolist()

    def _check(self) -> None:
        """Flag the error variances that are negative, or that leave the true values no variance."""
        problems, size = self._inputs.problems, len(self.studies)
        prior, noise = (
            np.broadcast_to(evaluate(each), (*problems.failed.shape, size, size))
            for each in (self.covariance, self.noise)
        )
        for a in self.noisy:
            name = self.studies[a].substitute
            problems.flag(
                noise[..., a, a] < 0, f"The error variance of {name!r} can't be negative, nor its reliability above 1."
            )
            problems.flag(
                prior[..., a, a] <= 0,
                lambda scenario, member, a=a, name=name: (  # type: ignore[misc]
                    f"So large an error in {name!r} is impossible. {self.limit(a, scenario, member, outcome=False)}"
                ),
            )
        problems.flag(
            whiten(prior)[1],
            f"The errors of {listed(study.substitute for study in self.studies)} are together impossible: they leave "
            "some combination of the true values no variance. Assume smaller variances, state their correlation, or "
            "measure more rows.",
        )
