"""A fitted model with the means to return to its rows, and to fit it again."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from polars_mecor.cautions import Problems
from polars_mecor.fitting.inputs import Fitter, Inputs
from polars_mecor.fitting.quantities import Component, Linearised, Quantity, evaluate
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.newton import infinite
from polars_mecor.options import Options
from polars_mecor.rows.model import Pattern
from polars_mecor.rows.sample import Note, Sample, note_all
from polars_mecor.rows.tiles import Tile
from polars_mecor.rows.totals import Totals

T = TypeVar("T")
MOST_FAILURES = 20
"""How many reasons for failed refits are kept for each group."""


@dataclass(kw_only=True)
class Fitted:
    """A finished fit, with all that any kind of inference needs."""

    inputs: Inputs
    samples: Sequence[Sample]
    options: Options
    quantities: Mapping[str, Quantity]
    """What was estimated, by name: "coefficients", "naive" and, if the method has them, "error_model" and
    "attenuation"."""
    estimator: Callable[[Inputs], Mapping[str, Quantity]]
    """Estimates those again, from the inputs of some resamples."""
    costly: bool
    """Whether that goes over the rows many times."""
    clustered_by_caller: bool
    """Whether any clusters are the caller's. Otherwise they are small strata or matched sets."""
    failures: dict[int, list[str]] = field(default_factory=dict)
    """By group, why the first few refits that failed did so."""
    summed: dict[tuple[Component, ...], Mapping[Any, Array]] = field(default_factory=dict)
    """For some components, their scores' Σ u u′ in each pattern that `start_sandwich` has seen."""
    _linearised: dict[str, Linearised] = field(default_factory=dict)

    def linearised(self, name: str) -> Linearised:
        """Give one of the quantities with its derivatives."""
        if name not in self._linearised:
            self._linearised[name] = Linearised(self.quantities[name], self.inputs.problems.failed.shape)
        return self._linearised[name]

    def scan(self, sample: int, work: Callable[[Iterable[Tile]], T], patterns: Collection[Pattern] | None = None) -> T:
        """Run `work` on a sample's tiles, taken from memory if they are there. It may need only some `patterns`."""
        if sample == 0 and self.inputs.fitter.rows is not None:
            return self.inputs.fitter.scan(work)
        return self.samples[sample].scan(work, patterns=patterns)

    def beside_next_pass(
        self, number: int, note: Note, patterns: Collection[Pattern] | None = None
    ) -> Callable[[bool], Mapping[int, Array]]:
        """Have the next pass over a sample also call `note` on each tile, which saves a pass of its own.

        The result is a function that gives the sums which `note` built up. They are empty if no pass has been made
        since. Calling it with True then makes one, but only if the rows are in memory.
        """
        if number == 0 and self.inputs.fitter.rows is not None:
            taken = self.scan(0, partial(note_all, note))
            return lambda _: taken
        sample = self.samples[number]
        sums = sample.beside_next_scan(note, patterns)

        def finish(needed: bool) -> Mapping[int, Array]:
            if needed and sample.source.held:
                sample.take_waiting_notes()
            return sums

        return finish

    @property
    def refit_numbers(self) -> int:
        """About how many numbers are in the largest array of one refit."""
        model, entries = self.inputs.model, len(self.inputs.model.identity)
        return max(len(self.inputs.totals.sums) * entries**2, model.n_scenarios * entries * 4)

    def external(self, groups: Array) -> list[Totals]:
        """Give each external sample's totals for some groups. One that isn't grouped serves them all."""
        return [totals if totals.batch == 1 else totals.take(groups) for totals in self.inputs.samples[1:]]

    def refit(
        self,
        group: int | Array,
        samples: Sequence[Totals],
        fitter: Fitter,
        drawn: Mapping[int, Array],
        names: Collection[str],
    ) -> dict[str, Array]:
        """Estimate some quantities in resamples of a group: shape (scenario, resample, size), or NaN on failure.

        `group` may instead give each resample's own group. Only if it is one number are the reasons for failures kept.
        `drawn` holds the draws of any assumed coefficients.
        """
        model = self.inputs.model
        problems = Problems(model.n_scenarios, samples[0].batch, warns=False)
        absent = [each if len(each) == 1 else each[np.atleast_1d(group)] for each in self.inputs.absent]
        resamples = replace(
            self.inputs, samples=samples, absent=absent, problems=problems, fitter=fitter, resampled=True, drawn=drawn
        )
        quantities = self.estimator(resamples)
        if isinstance(group, int):
            reasons = self.failures.setdefault(group, [])
            new = np.argwhere(problems.failed & ~self.inputs.problems.failed[:, [group]])
            reasons += [problems.reason(*each) for each in new[: MOST_FAILURES - len(reasons)].tolist()]
        values = {name: evaluate(quantities[name]) for name in names}
        if problems.unbounded.any():
            # A term that is infinite in the fit itself is never shown, and must not spoil the resample.
            known = np.broadcast_to(self.inputs.problems.unbounded, (self.inputs.totals.batch, model.n_terms))[group]
            for name in values.keys() & {"coefficients", "naive"}:
                values[name] = infinite(values[name], problems.unbounded & ~known)
        return {name: np.where(problems.failed[..., None], np.nan, value) for name, value in values.items()}
