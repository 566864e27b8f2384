"""What an estimator is given: the totals of its samples, and a fitter for its model of the outcome.

One call of an estimator makes a *batch* of fits side by side, and each array's leading axis runs over its *members*.
They are the groups of `by=`, or resamples of one group. A lone fit is a batch of one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from polars_mecor.cautions import Problems
from polars_mecor.errors import MecorError, listed, or_fewer_terms
from polars_mecor.families.family import Family
from polars_mecor.fitting.cells import WithinCells
from polars_mecor.fitting.components import Average, Loadings, Regression, mapped
from polars_mecor.fitting.quantities import Component, Given, Quantity, Values
from polars_mecor.numerics.arrays import Array, marks
from polars_mecor.numerics.linalg import dot, join
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.levels import absent_terms, lacking_levels
from polars_mecor.rows.model import ErrorProne, Model, Pattern, Subset
from polars_mecor.rows.subset import SubsetDesign
from polars_mecor.rows.tiles import Tile
from polars_mecor.rows.totals import Totals

T = TypeVar("T")


@dataclass
class OutcomeFit:
    """A fitted outcome model, whose equations are Σ w x r = 0 for a row's weight w, terms x and residual r."""

    coefficients: Component
    inverse: Callable[[], Array] | None = None
    """Gives the inverse of the information, with shape (batch, terms, terms)."""
    slopes: Callable[[Pattern], tuple[Array, Array]] | None = None
    """Gives, over a pattern's rows, Σ w z r and Σ w s z′, with shapes (batch, entries) and (batch, terms, entries).

    Here s is minus the derivative of the equations in the row's linear predictor, for a weight of 1.
    """


class RowScores(ABC):
    """Each row's score in the naive fit, for a sampling weight of 1. It can be sent to wherever the rows are."""

    inverse: Array
    """For each group, the inverse of Σ weight × c c′, where c is as in `information_roots`."""

    @abstractmethod
    def with_one(self, tile: Tile) -> Array:
        """Give each row's 1 and then its scores, with shape (stack, 1 + terms, rows)."""

    @abstractmethod
    def information_roots(self, tile: Tile) -> Array:
        """Give each row's c, for which its score's derivative is −c c′, with shape (stack, terms, rows)."""


class Member(NamedTuple):
    """The rows in memory of one batch member."""

    number: int
    rows: HeldSample
    span: slice | None
    """Where they lie among the fitter's own rows. None for a resample, whose rows' influence is never wanted."""


class Fitter(ABC):
    """Fits the model of the outcome. `least_squares.py`, `streamed.py` and `held.py` have the three kinds.

    Every fitter can `fit`. The fitter of a sample can do the rest too, and that of a resample only if it has rows.
    """

    needs_only_totals = False
    """Whether cross-products are enough for it, as they are for least squares."""
    rows: HeldSample | None = None
    """Its rows, if it holds them in memory."""

    @abstractmethod
    def fit(self, inputs: "Inputs", design: Loadings, least_squares: Regression) -> OutcomeFit:
        """Fit the outcome on a design that `least_squares` has found sound."""

    def scan(self, work: Callable[[Iterable[Tile]], T]) -> T:
        """Run `work` on the tiles of its rows, from memory if they are there."""
        raise NotImplementedError

    def members(self, inputs: "Inputs") -> Iterator[Member]:
        """Give the rows of each batch member that has not failed, if it holds them."""
        raise NotImplementedError

    def row_scores(self, inputs: "Inputs") -> RowScores:
        """Give the rows' scores in the naive fit."""
        raise NotImplementedError

    def working_rows(self) -> Mapping[Hashable, Callable[[Tile], Tile]]:
        """Give, for each fit so far, the function that turns a tile into the working rows of `working.py`.

        The key is True for the fit on calibrated values, False for the naive one, and a name for a root of `roots.py`.
        """
        return {}

    def for_summed_rows(self, group: int, working_totals: Mapping[Hashable, Totals]) -> "Fitter":
        """Give the fitter for some resamples of a large group, known only by the totals of their working rows."""
        raise NotImplementedError

    def for_reweighted_rows(self, inputs: "Inputs", rows: HeldSample, unit: Array) -> Callable[[Array], "Fitter"]:
        """Prepare to fit resamples of one group's rows. `unit` numbers what each is drawn with: itself, or its cluster.

        The result takes the counts of the draws, with shape (resamples, units), and gives their fitter.
        """
        raise NotImplementedError


class _RegressionRows(NamedTuple):
    """The rows to which a regression is fitted, and how its messages speak of them."""

    where: str
    remedy: str
    """What to do if they are too few."""
    sample: int = 0
    patterns: list[Pattern] | None = None
    """None means all of the sample's patterns."""
    subset: Subset | None = None
    design: SubsetDesign | None = None


_ALL_ROWS = _RegressionRows("in the data", "Use fewer terms. Is an identifier among the predictors?")


@dataclass(kw_only=True)
class Inputs:
    """A model with the totals of its samples. The batch is of groups, or of resamples of one group."""

    model: Model
    family: Family
    samples: Sequence[Totals]
    absent: Sequence[Array]
    """For each sample, marks the terms that it lacks, because a level of theirs has no rows."""
    problems: Problems
    fitter: Fitter
    resampled: bool = False
    """Whether the batch is of resamples, for which only the estimates are wanted."""
    drawn: Mapping[int, Array] = field(default_factory=dict)
    """In a bootstrap: draws of assumed coefficients or of an estimated accuracy, by the entry of their substitute."""
    _designs: dict[int, SubsetDesign] = field(default_factory=dict, init=False)

    @property
    def totals(self) -> Totals:
        """Give the main sample's totals."""
        return self.samples[0]

    @property
    def terms(self) -> Array:
        """Give the terms as measured, as variables."""
        return self.model.identity[: self.model.n_terms]

    @cached_property
    def term_origins(self) -> Array:
        """Give the values from which the terms are measured, with shape (batch, terms)."""
        return self.totals.origin[:, : self.model.n_terms]

    @cached_property
    def not_covariates(self) -> Array:
        """Mark the absent and the error-prone terms, which a regression on the other covariates leaves out."""
        return self.absent[0] | marks(self.model.n_terms, self.model.prone)

    @cached_property
    def not_error_free(self) -> Array:
        """Mark the absent terms and all that hold error, as an error-prone covariate's interactions and bends do."""
        return self.absent[0] | ~marks(self.model.n_terms, self.model.error_free)

    @cached_property
    def unfitted(self) -> Array:
        """Mark, by (batch, terms), the terms with no coefficient: absent ones, or an intercept the family lacks."""
        no_intercept = (np.arange(self.model.n_terms) == 0) & (not self.family.intercept)
        return np.broadcast_to(self.absent[0] | no_intercept, (self.totals.batch, self.model.n_terms))

    @cached_property
    def indicators(self) -> Array:
        """Mark, by (batch, terms), the slopes whose terms are a level or a yes or no."""
        return self.totals.two_valued.indicator[:, : self.model.n_terms] & (np.arange(self.model.n_terms) > 0)

    def design(self, study: ErrorProne) -> SubsetDesign:
        """Give the way in which a study's subset was drawn."""
        if study.entry not in self._designs:
            self._designs[study.entry] = SubsetDesign(study, self.samples[study.sample])
        return self._designs[study.entry]

    def predictors(self, sample: int = 0) -> Array:
        """Give the variables on which a covariate is calibrated: the terms, then the auxiliary ones."""
        layout = self.model.layouts[sample]
        return layout.identity[layout.predictors]

    def absent_predictors(self, sample: int = 0) -> Array:
        """Mark the predictors of a calibration that a sample lacks."""
        totals = self.samples[sample]
        return join([self.absent[sample], absent_terms(totals, list(totals.layout.auxiliary.values()))])

    def without_problems(self) -> "Inputs":
        """Make a copy for side calculations, whose problems stop nothing."""
        return replace(self, problems=Problems(self.model.n_scenarios, self.totals.batch, warns=False))

    def of_scenario(self, scenario: int, fitter: Fitter) -> "Inputs":
        """Make a copy for one scenario, with problems of its own. It shares the naive fit."""
        problems = Problems(1, self.totals.batch)
        problems.flag(self.problems.failed[scenario], "")
        problems.unbounded, problems.absorbed = self.problems.unbounded, self.problems.absorbed
        inputs = replace(self, model=self.model.of_scenario(scenario), problems=problems, fitter=fitter)
        inputs.least_squares, inputs.naive_fit = self.least_squares, self.naive_fit
        return inputs

    def regress(
        self,
        response: Loadings,
        design: Loadings,
        names: Sequence[str],
        *,
        subset: tuple[ErrorProne, int] | None = None,
        absent: Array | None = None,
        stage: str | None = None,
        arm: int | None = None,
        within_strata: bool = False,
        also: Sequence[int] = (),
    ) -> Regression:
        """Fit a regression, and flag the batch members in which it has too few rows or collinear terms.

        Args:
            response: The variable to explain.
            design: The terms, starting with the intercept.
            names: The terms' names, for messages.
            subset: A study and a count, to fit only the rows with at least so many of its measures. The fit then
                absorbs any strata and undoes any selection.
            absent: Marks the terms to leave out. By default the design has the shape of the model's terms, or of a
                calibration's predictors, and lacks what the sample lacks.
            stage: The fit's stage in the delta method.
            arm: Keeps only this arm of the subset, for differential error.
            within_strata: Whether a fit to all rows absorbs the strata.
            also: Other slots in which the subset's rows must have a measure.
        """
        rows = _ALL_ROWS if subset is None else self._subset_rows(*subset, arm, also)
        has_every_term = absent is None
        if absent is None:
            with_auxiliary = len(names) > self.model.n_terms
            absent = self.absent_predictors(rows.sample) if with_auxiliary else self.absent[rows.sample]
        fit = self._fit_rows(response, design, rows, absent if absent.any() else None, stage, within_strata)

        def missing_level(member: int) -> str | None:
            lacking = lacking_levels(self.samples[rows.sample], fit.fitted, member) if has_every_term else None
            if lacking is None:
                return None
            factor, levels = lacking
            return (
                f"{factor!r} is never {listed(levels)} {rows.where}, so the model can't be fitted there. Correct a "
                "misspelt level, merge a rare one, or measure some of its rows."
            )

        return fit.checked(self.problems, names, rows.where, rows.remedy, missing_level)

    def _subset_rows(self, study: ErrorProne, least: int, arm: int | None, also: Sequence[int]) -> _RegressionRows:
        """Choose the rows with at least so many of a study's measures. `regress` explains `arm` and `also`."""
        assert study.measures is not None
        sample = study.measures.sample
        patterns = [pattern for pattern in self.subset(study, least) if all(pattern[slot] for slot in also)]
        which = study.measures.label if least == 1 else f"two or more of {study.measures.label}"
        where = f"in the {'external data' if sample else 'validation subset'} (rows with {which})"
        if arm is not None and study.arm_slot is not None:
            patterns = [pattern for pattern in patterns if pattern[study.arm_slot] == arm]
            where += f" where {self.model.terms[1]!r} is {arm}"
            if not patterns:
                raise MecorError(f"There are no rows {where}. Differential error needs measures in both arms.")
        remedy = f"Measure more rows{'' if self.model.error_in_outcome else or_fewer_terms(self.model.n_terms)}."
        return _RegressionRows(where, remedy, sample, patterns, study.subset, self.design(study))

    def _fit_rows(
        self,
        response: Loadings,
        design: Loadings,
        rows: _RegressionRows,
        absent: Array | None,
        stage: str | None,
        within_strata: bool,
    ) -> Regression:
        """Fit least squares to some rows, centred within any strata and weighted to undo any selection."""
        totals, drawn = self.samples[rows.sample], rows.design
        view = totals.layout.views.get(rows.subset) if rows.subset or within_strata else None
        if view:
            centred = partial(totals.layout.centred, subset=rows.subset)
            response, design = mapped(response, centred), mapped(design, centred)
        if drawn and drawn.root_weight is not None:
            weighted = partial(totals.layout.times, factor=drawn.root_weight)
            response, design = mapped(response, weighted), mapped(design, weighted)
        if drawn and drawn.cell_slot is not None and rows.patterns:
            return WithinCells(
                totals, response, design, subset=drawn, patterns=rows.patterns, absent=absent, view=view, stage=stage
            )
        return Regression(
            totals, response, design, patterns=rows.patterns, absent=absent, view=view, sample=rows.sample, stage=stage
        )

    def subset(self, study: ErrorProne, least: int) -> list[Pattern]:
        """List the patterns with at least so many of a study's measures, and flag the members with no such row."""
        assert study.measures is not None
        totals = self.samples[study.measures.sample]
        patterns = totals.patterns(study.measures.slot, least)
        if least == 1:
            row = "a complete row of the external data" if study.is_external else "a complete row"
            reason = f"{study.measures.label} is never observed in {row}, so the error can't be estimated."
        else:
            reason = f"No complete row has two or more of {study.measures.label}: a second replicate is never observed."
        reason += (
            " Check the column and any filter or join before it. With no such measures the error can only be assumed: "
            "see AssumedVariance, AssumedModel and AssumedAccuracy."
        )
        if not patterns:
            raise MecorError(reason)
        self.problems.flag(totals.pooled(patterns).rows == 0, reason)
        return patterns

    def given(self, study: ErrorProne) -> Given:
        """Give an assumed model's coefficients as a component. In a bootstrap they may be random draws."""
        assert study.coef is not None
        value = self.drawn.get(study.entry, study.coef[:, None])
        return Given(value, None if study.vcov is None else study.vcov[None])

    def fit_outcome(self, design: Loadings, centres: Array | None = None) -> OutcomeFit:
        """Fit the outcome on a design that holds calibrated values, whose terms are measured from the `centres`."""
        least_squares = self.regress(self.model.identity[self.model.outcome], design, self.model.corrected_terms)
        inputs = copy(self)
        inputs.term_origins = self.term_origins if centres is None else centres
        return self.fitter.fit(inputs, design, least_squares)

    def check_events(self) -> None:
        """Flag the batch members whose outcome the family can't fit."""
        self.family.check_outcome(self.model, self.totals, self.problems)

    @cached_property
    def least_squares(self) -> Regression:
        """Regress the outcome on the terms as measured by least squares, whatever the family."""
        outcome = self.model.identity[self.model.outcome]
        return self.regress(outcome, self.terms, self.model.terms, within_strata=self.family.absorbs)

    def check_model(self) -> Regression:
        """Report a fault in the model itself. Estimators do this first, as it would otherwise be blamed on a subset."""
        return self.least_squares

    def check_naive_fit(self) -> Component:
        """Report a fault in the family's own fit, such as strata that hold no comparison."""
        return self.naive

    @cached_property
    def naive_fit(self) -> OutcomeFit:
        """Fit the family's model of the outcome on the terms as measured, with no correction."""
        return self.fitter.fit(self, self.terms, self.least_squares)

    @property
    def naive(self) -> Component:
        """Give the coefficients of the uncorrected fit."""
        return self.naive_fit.coefficients

    @property
    def uncorrected(self) -> Quantity:
        """Give the coefficients of the uncorrected fit in the user's units."""
        return self.uncentred(lambda at: at[self.naive])

    def residual_variance(self, fit: Regression, lost: Array | float, stage: str | None = None) -> Average:
        """Give a regression's residual sum of squares, divided by its rows less `lost` degrees of freedom."""
        fitted = set(fit.fitted)
        sample = fit.sample or 0

        def residual(pattern: Pattern) -> Array:
            # A pattern that wasn't fitted has a count of 0, so any residual will do for it.
            return fit.scaled_residual(pattern if pattern in fitted else fit.fitted[0])[:, None]

        def count(pattern: Pattern) -> Array:
            return np.array([float(pattern in fitted)])

        root_weight = fit.root_weight if fit.reweighted else None
        return Average(
            self.samples[sample],
            residual,
            residual,
            count=count,
            lost=lost,
            root_weight=root_weight,
            sample=sample,
            stage=stage,
        )

    def uncentred(self, coefficients: Quantity, centres: Array | None = None, outcome: Array | None = None) -> Quantity:
        """Convert the intercept of variables measured from their origins to that of variables measured from zero.

            intercept ← intercept + y₀ − β′x₀

        Here β holds the `coefficients`. The origins x₀ of the terms and y₀ of the outcome are those of the measured
        ones, unless given as `centres`, with shape (batch, terms), and `outcome`, with shape (batch,).
        """
        n_terms = self.model.n_terms
        term_origins = self.term_origins if centres is None else centres
        outcome_origin = self.totals.origin[:, self.model.outcome] if outcome is None else outcome

        def quantity(at: Values) -> Array:
            value = coefficients(at)
            return value + (outcome_origin - dot(value, term_origins))[..., None] * self.model.identity[0, :n_terms]

        return quantity
