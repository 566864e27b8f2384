"""The distribution of continuous true values X, given all that a row holds but its outcome.

Let D be the terms and auxiliary variables, without the substitutes whose error is purely random. Then

    X | D ~ N(B D, V),    M = X + U,    U ~ N(0, N),

where M holds each study's unbiased measure in the row, if it has one: a reference (with N = 0), a mean of replicates,
or a substitute of assumed variance. B is the regression of M on D, and V is its residual covariance less the mean of N.
With K = V (V + N)⁻¹ over the measures that a row has, its X has mean B D + K (M − B D) and variance V − K V.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import diagonal, join, solve, stack, whiten
from polars_mecor.core.measurement.calibration import Calibrations, calibrate, regression
from polars_mecor.core.measurement.random_error import STAGE, RandomError
from polars_mecor.core.model import ErrorProne, Pattern
from polars_mecor.core.stages.components import Average, Regression
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.core.stages.quantities import Values, evaluate
from polars_mecor.errors import listed

NUDGE = 1e-13
"""The share of a measure's variance that is added to V, which is 0 if a substitute is perfect."""


def gain(prior: Array, noise: Array, seen: Array) -> tuple[Array, Array]:
    """K, and the inverse of V + N over the measures that are `seen`."""
    both, identity = np.outer(seen, seen), np.eye(len(seen))
    inverse = solve(np.where(both, prior + noise, identity), identity) * both
    return prior @ inverse, inverse


class TrueValues:
    """Matrices have a row for each study. Each true value is measured from its place in `centres`."""

    def __init__(self, inputs: Inputs) -> None:
        model = inputs.model
        self._inputs, self.studies = inputs, model.studies
        self._random = np.array([study.random for study in self.studies])
        self._selected = any(study.measures and study.measures.selection for study in self.studies)
        self._excluded = [study.entry for study in self.studies if study.random]
        self._fits = [self._regression(study) for study in self.studies]
        self._carried = calibrate(inputs).rows if self._fits[0].sample else None
        noisy = [study for study in self.studies if study.measures is None or study.measures.sum_of_squares is not None]
        self._noisy = np.array([[study is each for each in noisy] for study in self.studies], float)
        self._error = RandomError(inputs, noisy) if noisy else None
        pairs = combinations_with_replacement(range(len(self.studies)), 2)
        self._products = {pair: self._residual_product(*pair) for pair in pairs}
        self.centres = inputs.totals.origin[:, : model.n_terms].copy()
        for study in self.studies:
            if study.measures:
                self.centres[:, study.entry] = inputs.samples[study.measures.sample].origin[:, study.measures.first]
        self._check()

    def _measure(self, study: ErrorProne, pattern: Pattern) -> Array:
        identity = self._inputs.model.identity
        if study.measures is None or study.measures.sample:
            return identity[study.entry]
        return study.measures.mean(identity, pattern)

    def measures(self, pattern: Pattern) -> Array:
        """M, as variables."""
        return np.array([self._measure(study, pattern) for study in self.studies])

    def _has(self, pattern: Pattern) -> Array:
        counted = [each.measures and not each.measures.sample and pattern[each.measures.slot] for each in self.studies]
        return self._random | np.array(counted, bool)

    def seen(self, pattern: Pattern) -> Array:
        """Marks the measures that a row's likelihood uses.

        A subset that was not drawn at random may have been chosen by something outside the model. So its further
        measures serve only the error model, where weights undo the choice.
        """
        return self._random if self._selected else self._has(pattern)

    def share(self, pattern: Pattern) -> Array:
        """How much of one measurement's error covariance is left in M."""
        if self._error is None:
            return np.ones((len(self.studies),) * 2)
        return self._noisy @ self._error.share(pattern) @ self._noisy.T

    def _regression(self, study: ErrorProne) -> Regression:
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

    def _residual_product(self, a: int, b: int) -> tuple[Average, Average | None]:
        """In the rows with both measures: the covariance of their residuals, and the mean share of the errors'."""
        inputs, first, second = self._inputs, self._fits[a], self._fits[b]
        patterns = [pattern for pattern in first.fitted if pattern in second.fitted]
        lost = np.maximum(first.rows - first.df, second.rows - second.df)[:, None]

        def within(variable: Callable[[Pattern], Array]) -> Callable[[Pattern], Array]:
            return lambda pattern: variable(pattern if pattern in patterns else patterns[0])[..., None, :]

        def count(pattern: Pattern) -> Array:
            return np.array([float(pattern in patterns)])

        if a == b:
            product = inputs.residual_variance(first, lost=lost, stage=STAGE)
        else:
            inputs.problems.flag(
                inputs.totals.pooled(patterns).rows <= lost[:, 0] + 1,
                f"Too few rows have measures of both {self.studies[a].name!r} and {self.studies[b].name!r}, and the "
                "likelihood needs their covariance. Measure both in the same rows, or use regcal.",
            )
            patterns = patterns or first.fitted
            other = second.residual if patterns[0] in second.fitted else first.residual
            product = Average(inputs.totals, within(first.residual), within(other), count=count, lost=lost, stage=STAGE)
        if not (self._noisy[a].any() and self._noisy[b].any()):
            return product, None
        identity, reweighted = inputs.model.identity, a == b and first.reweighted
        left, right = (
            first.root_weight if reweighted else lambda _, j=j: identity[self.studies[j].row_sd or 0] for j in (a, b)
        )
        share = Average(
            inputs.totals,
            within(lambda pattern: left(pattern) * self.share(pattern)[a, b]),
            within(right),
            count=count,
            root_weight=first.root_weight if reweighted else None,
            stage=STAGE,
        )
        return product, share

    def coefficients(self, at: Values) -> Array:
        """B."""
        return self._carried(at) if self._carried else stack([at[fit] for fit in self._fits])

    def means(self, at: Values) -> Array:
        """B D, as variables. With strata it includes each stratum's own intercept."""
        layout, rows = self._inputs.model.layouts[0], []
        means = self.coefficients(at) @ self._inputs.predictors()
        for study, mean in zip(self.studies, np.moveaxis(means, -2, 0), strict=True):
            if layout.views and not self._carried:
                response = layout.identity[study.measures.first if study.measures else study.entry]
                mean = layout.with_intercepts(mean, response, None if study.random else study.subset)
            rows.append(mean)
        return stack(rows)

    def noise(self, at: Values) -> Array:
        """The covariance of one measurement's errors, in units of any standard deviations that rows have."""
        if self._error is None:
            return np.zeros((len(self.studies),) * 2)
        return self._noisy @ self._error.covariance(at) @ self._noisy.T

    def _matrix(self, cell: Callable[[Average, Average | None], Array]) -> Array:
        size = range(len(self.studies))
        return stack([join([cell(*self._products[min(a, b), max(a, b)]) for b in size]) for a in size])

    def _mean_noise(self, at: Values) -> Array:
        return self.noise(at) * self._matrix(lambda _, share: at[share] if share else np.zeros(1))

    def covariance(self, at: Values) -> Array:
        """V."""
        total = np.stack([fit.products[:, -1, -1] / fit.products[:, 0, 0] for fit in self._fits], axis=-1)
        nudge = NUDGE * total[..., None] * np.eye(len(self.studies))
        return self._matrix(lambda product, _: at[product]) - self._mean_noise(at) + nudge

    def _gain(self, at: Values, share: Array, seen: Array) -> Array:
        """K. Where each row has its own error variance, it is that of a row with their mean."""
        varied = np.array([study.row_sd is not None for study in self.studies])
        noise = np.where(varied[:, None] | varied, self._mean_noise(at), self.noise(at) * share)
        return gain(self.covariance(at), noise, seen)[0]

    def guesses(self, pattern: Pattern) -> Array:
        """The mean of a row's true values, as variables."""
        at = Values()
        means = self.means(at)
        return means + self._gain(at, self.share(pattern), self.seen(pattern)) @ (self.measures(pattern) - means)

    @property
    def slots(self) -> tuple[int, ...]:
        """Those on which `guesses` depends."""
        own = [each.measures.slot for each in self.studies if each.measures and not each.measures.sample]
        return () if self._selected else (*own, *(slot for slot, _ in self._inputs.model.shared_occasions.values()))

    def calibrations(self) -> Calibrations:
        """Those of a row that has only its substitutes."""
        inputs, size = self._inputs, self._fits[0].value.shape[-1]

        def rows(at: Values) -> Array:
            given = self.coefficients(at)
            return given + self._gain(at, np.ones(1), self._random) @ (np.eye(size)[inputs.model.prone] - given)

        def test(a: int, study: ErrorProne) -> tuple[Array, Array] | None:
            if study.measures is None:
                return None
            if not study.random:
                return self._fits[a].f_statistic(np.eye(size)[study.entry]), self._fits[a].df
            # Given the covariates, two replicates correlate as the attenuation factor.
            squared = evaluate(rows)[..., a, study.entry].reshape(-1, inputs.totals.batch)[0] ** 2
            df = np.maximum(inputs.totals.pooled(inputs.subset(study, 2)).rows - (~inputs.absent[0]).sum(axis=-1), 1)
            return df * squared / (1 - squared), df

        return Calibrations(inputs, rows, self.centres, [test(a, study) for a, study in enumerate(self.studies)])

    def limit(self, a: int, scenario: int, member: int, *, outcome: bool, exact: bool = True) -> str:
        """What the data allow of a study's error: its variance is part of what D, and the `outcome` too, leave of M.

        Unless that limit is `exact`, the likelihood may have no maximum well short of it.
        """
        inputs, study, fit = self._inputs, self.studies[a], self._fits[a]
        most = self._products[a, a][0].value[member % len(fit.value), 0]
        if outcome and not fit.sample and not fit.reweighted:
            model, design = inputs.model, inputs.predictors()
            absent = inputs.absent_predictors() | np.isin(np.arange(len(design)), self._excluded)
            also = Regression(
                inputs.totals,
                fit.residual,
                np.vstack([design, model.identity[model.outcome]]),
                patterns=fit.fitted,
                absent=np.pad(absent, [(0, 0), (0, 1)]),
            )
            most *= also.sse[member] / fit.sse[member]
        given = "the outcome and the other terms" if outcome else "the other terms"
        found = np.broadcast_to(
            diagonal(evaluate(self._mean_noise)), (*inputs.problems.failed.shape, len(self.studies))
        )
        variance = found[scenario, member, a]
        if study.measures is None and not exact:
            if study.reliability is not None:
                return f"Assume a reliability well above {study.reliability[scenario]:g} for {study.substitute!r}."
            return (
                f"Assume an error variance well below {variance:.6g} for {study.substitute!r}, and check that its "
                "units are squared."
            )
        if study.measures is not None:
            return (
                f"The replicates of {study.name!r} give their mean an error variance of {variance:.6g}, and its whole "
                f"variance given {given} is {most:.6g}. Check that they measure the same thing, or collect more."
            )
        limit = f"The largest possible variance is {most:.6g}, that of {study.substitute!r} given {given}"
        if study.reliability is None:
            return f"{limit}, and {variance:.6g} was assumed. Assume less, and check that its units are squared."
        total = inputs.totals.pooled()
        moments, n = total.products[member] / total.weight[member], total.rows[member]
        observed = (moments[study.entry, study.entry] - moments[0, study.entry] ** 2) * n / (n - 1)
        return f"{limit}, so assume a reliability above {1 - most / observed:.6g}."

    @property
    def noisy(self) -> list[int]:
        """The studies whose measures have error."""
        return np.flatnonzero(self._noisy.any(axis=1)).tolist()

    def _check(self) -> None:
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
