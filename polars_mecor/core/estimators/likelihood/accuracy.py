"""An assumed sensitivity and specificity: whether the data allow them, and where their likelihood starts.

If a share π of some rows are truly yes, the share recorded so is p = se π + (1 − sp)(1 − π). So p must lie between
1 − sp and se, in every part of the data that the model tells apart.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply, dot, join
from polars_mecor.core.estimators.likelihood.misclassified import CovariateRows, OutcomeRows, Recording
from polars_mecor.core.estimators.likelihood.problem import Problem
from polars_mecor.core.estimators.likelihood.rows import RowModel
from polars_mecor.core.estimators.likelihood.streamed import Scan
from polars_mecor.core.families import poisson
from polars_mecor.core.families.family import Family
from polars_mecor.core.scan.tiles import Tile
from polars_mecor.core.stages.components import Average, Regression
from polars_mecor.core.stages.inputs import Correction, Inputs, Strength
from polars_mecor.core.stages.quantities import Component, Quantity, Values
from polars_mecor.errors import MecorError

MOST_STRATA = 50


class Accuracy:
    """Arrays lead with the axes (scenario, batch)."""

    def __init__(self, inputs: Inputs) -> None:
        model, total = inputs.model, inputs.totals.pooled()
        self._inputs, self.study, self._products = inputs, model.studies[0], total.products

        def variable(given: Array | int | None) -> Array:
            found = model.identity[given] if isinstance(given, int) else np.outer(np.asarray(given), model.identity[0])
            return np.broadcast_to(found, (model.n_scenarios, len(model.identity)))

        self._chances = np.stack([variable(self.study.sensitivity), variable(self.study.specificity)], axis=1)
        self._by_row = any(isinstance(each, int) for each in (self.study.sensitivity, self.study.specificity))
        self._recorded = self._raw(self.study.entry)
        self.share, self.sensitivity, self.specificity = self._means(model.identity[0])

    def _raw(self, entry: int) -> Array:
        identity = self._inputs.model.identity
        return identity[entry] + self._inputs.totals.origin[:, entry, None] * identity[0]

    def _means(self, part: Array) -> tuple[Array, Array, Array]:
        """In the rows where a variable is 1: the share recorded as yes, and the mean sensitivity and specificity."""
        sums = apply(self._products, part)
        means = sums / sums[:, :1]
        chances = self._chances @ means.T
        return np.broadcast_to(dot(means, self._recorded), chances[:, 0].shape), chances[:, 0], chances[:, 1]

    def recordings(self) -> list[Recording]:
        return [
            Recording(entry=self.study.entry, sensitivity=se, specificity=sp, origin=self._inputs.totals.origin)
            for se, sp in self._chances
        ]

    def _parts(self, member: int) -> Iterator[tuple[str, Array]]:
        """All rows, each level of each factor, and each value of each other yes or no: in words, and as variables."""
        model, identity = self._inputs.model, self._inputs.model.identity
        yield "of all rows", identity[0]
        factors = model.layouts[0].factors
        for factor in factors:
            others = identity[list(factor.indicators)]
            for level, part in zip(factor.levels, [identity[0] - others.sum(axis=0), *others], strict=True):
                yield f"of the rows where {factor.name!r} is {level!r}", part
        taken = {self.study.entry, *self.study.interactions, *(j for each in factors for j in each.indicators)}
        for entry, name in enumerate([*model.terms, model.outcome_name]):
            part = self._raw(entry)[member]
            sums = self._products[member] @ part
            if entry and entry not in taken and np.isclose(sums[0], sums @ part, rtol=1e-12, atol=0):
                yield f"of the rows where {name!r} is 1", part
                yield f"of the rows where {name!r} is 0", identity[0] - part

    def allowed(self, scenario: int, member: int) -> str:
        """The values that the data allow."""
        found = []
        for words, part in self._parts(member):
            if self._products[member, 0] @ part > 1e-12 * self._products[member, 0, 0]:
                share, sensitivity, specificity = (float(each[scenario, member]) for each in self._means(part))
                found.append((words, share, sensitivity - share, share + specificity - 1))
        high, low = min(found, key=lambda each: each[2]), min(found, key=lambda each: each[3])
        mean = "mean " if self._by_row else ""
        shares = dict.fromkeys(f"{share:.1%} {words}" for words, share, _, _ in (high, low))
        near = " Near those limits, or where another term leaves few rows, there may be no maximum either."
        return (
            f"{self.study.substitute!r} is yes in {' and in '.join(shares)}, so the data allow only a {mean}"
            f"sensitivity above {high[1]:.4g} and a {mean}specificity above {1 - low[1]:.4g}{' there' * self._by_row}."
            f"{near * (min(high[2], low[3]) > 1e-12)} Assume a higher accuracy, or merge rare levels."
        )

    def check(self, scan: Scan) -> None:
        problems, name = self._inputs.problems, self.study.substitute
        total = self.sensitivity + self.specificity
        useless = (
            scan(partial(_useless, self._chances.sum(axis=1), total.shape[1])) if self._by_row else total <= 1 + 1e-12
        )

        def no_better(scenario: int, member: int) -> str:
            found = (
                f"to 1 or less in {useless[scenario, member]:,.0f} rows"
                if self._by_row
                else f"to {total[scenario, member]:g}"
            )
            return (
                f"The sensitivity and specificity of {name!r} add up {found}, and must add up to more than 1: "
                "otherwise the record is no better than a guess. Check that neither is an error rate."
            )

        problems.flag(useless > 0, no_better)
        problems.flag(
            (self.share >= self.sensitivity) | (self.share <= 1 - self.specificity),
            lambda scenario, member: f"The data contradict this accuracy. {self.allowed(scenario, member)}",
        )

    def attenuation(self) -> Quantity:
        """The slope of the record on the truth for an outcome, and for a covariate the reverse, given the other terms.

        If e is the mean variance of W given X, the latter is (1 − e / Var(W | Z)) / (se + sp − 1).
        """
        inputs, study = self._inputs, self.study
        se, sp = self.sensitivity[..., None], self.specificity[..., None]
        if inputs.model.error_in_outcome:
            return lambda at: se + sp - 1
        if self._by_row:
            return lambda at: np.full(1, np.nan)
        absent = inputs.not_covariates | np.isin(np.arange(inputs.model.outcome), list(study.interactions))
        fit = Regression(inputs.totals, inputs.terms[study.entry], inputs.terms, absent=absent)
        variance = inputs.residual_variance(fit, lost=0, stage="record")
        share = Average(inputs.totals, self._recorded[:, None], inputs.model.identity[:1], stage="record")

        def slope(at: Values) -> Array:
            true = (at[share] + sp - 1) / (se + sp - 1)
            return (1 - (true * se * (1 - se) + (1 - true) * sp * (1 - sp)) / at[variance]) / (se + sp - 1)

        return slope


def _useless(totals: Array, batch: int, stream: Iterable[Tile]) -> Array:
    """How many rows have a sensitivity and a specificity that add up to 1 or less."""
    counts = np.zeros((batch, len(totals)))
    for tile in stream:
        tile.add_to(counts, ((totals @ tile.z <= 1 + 1e-12) * tile.z[:, :1]).sum(axis=-1))
    return counts.T


def _strata(entry: int, batch: int, stream: Iterable[Tile]) -> dict[float, Array]:
    """For each stratum's number, which batch members have it."""
    found: dict[float, Array] = {}
    for tile in stream:
        real = tile.z[:, 0] > 0 if tile.weight is None else tile.z[:, 0] * tile.weight > 0
        for code in np.unique(tile.z[:, entry][real]).tolist():
            tile.add_to(found.setdefault(code, np.zeros(batch)), (real & (tile.z[:, entry] == code)).sum(axis=-1))
    return found


def _covariate(
    inputs: Inputs, family: Family, accuracy: Accuracy, scan: Scan
) -> tuple[Sequence[RowModel], Array, Array]:
    """The rows, the start and the absent parameters."""
    model, study, (_, batch) = inputs.model, accuracy.study, inputs.problems.failed.shape
    terms = [study.entry, *study.interactions]
    given = [j for j in range(model.outcome) if j not in terms]
    absent = np.broadcast_to(inputs.absent[0], (batch, model.outcome))
    strata = {} if model.stratum is None else dict(sorted(scan(partial(_strata, model.stratum, batch)).items()))
    if len(strata) > MOST_STRATA:
        raise MecorError(
            f"strata= has {len(strata):,} strata, and AssumedAccuracy estimates how common {study.substitute!r} is in "
            f"each, so it takes at most {MOST_STRATA}. Merge them."
        )
    held = np.array(list(strata.values())).reshape(len(strata), batch).T > 0
    rows = [
        CovariateRows(
            recording=recording,
            link=poisson.FAMILY.link if family.outcome == "event" else family.link,
            outcome=model.outcome,
            terms=terms,
            modifiers=[0, *study.interactions.values()],
            given=given,
            strata=np.array(list(strata)),
            stratum=model.stratum,
        )
        for recording in accuracy.recordings()
    ]
    naive = np.nan_to_num(inputs.least_squares.value if family.linear else inputs.naive.value)
    naive[:, 0] -= dot(naive[:, terms], inputs.totals.origin[:, terms])
    true = np.clip(
        (accuracy.share + accuracy.specificity - 1) / (accuracy.sensitivity + accuracy.specificity - 1), 0.01, 0.99
    )
    variance = np.log(inputs.least_squares.sse / inputs.least_squares.weight)[:, None][:, : family.linear]
    start = join([naive, np.log(true / (1 - true))[..., None], np.zeros(len(given) - 1 + len(strata)), variance])
    unfitted = [
        absent,
        absent[:, given],
        ~held | (held.cumsum(axis=1) == 1),
        np.zeros((batch, family.linear + 0), bool),
    ]
    return rows, start, join(unfitted)


def problem(inputs: Inputs, family: Family, scan: Scan) -> Problem:
    model, shape, accuracy = inputs.model, inputs.problems.failed.shape, Accuracy(inputs)
    accuracy.check(scan)
    study, centres = accuracy.study, inputs.totals.origin[:, : model.outcome].copy()
    rows: Sequence[RowModel]
    if model.error_in_outcome:
        rows = [OutcomeRows(recording=recording) for recording in accuracy.recordings()]
        start = np.broadcast_to(np.nan_to_num(inputs.naive.value), (*shape, model.outcome))
        absent = np.broadcast_to(inputs.absent[0], start.shape[1:])
    else:
        rows, start, absent = _covariate(inputs, family, accuracy, scan)
        centres[:, [study.entry, *study.interactions]] = 0

    attenuation = accuracy.attenuation()

    def from_means(at: Values) -> Array:
        return at[inputs.least_squares][..., model.prone] / attenuation(at)

    def correction(coefficients: Quantity, fit: Component) -> Correction:
        unknown = np.full(1, np.nan)
        strength = Strength(study, study.substitute, attenuation, unknown, unknown)
        return Correction(coefficients=inputs.uncentred(coefficients, centres), outcome_fit=fit, strengths=[strength])

    def unbounded(scenario: int, member: int) -> str:
        return (
            f"The likelihood has no maximum: with this accuracy, the true {study.substitute!r} would be always yes or "
            f"always no in some rows, which is on the boundary. {accuracy.allowed(scenario, member)}"
        )

    return Problem(
        rows=rows,
        start=start,
        absent=absent,
        from_means=from_means if family.linear and not study.interactions else None,
        unbounded=unbounded,
        correction=correction,
    )
