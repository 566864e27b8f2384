"""A fitted model with the means to return to its rows, and to fit it again."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.problems import Problems
from polars_mecor.core.families.family import Family
from polars_mecor.core.families.held import HeldFitter
from polars_mecor.core.families.newton import infinite
from polars_mecor.core.scan.sample import Sample
from polars_mecor.core.scan.tiles import Tile
from polars_mecor.core.scan.totals import Totals
from polars_mecor.core.stages.inputs import Correction, Fitter, Inputs
from polars_mecor.core.stages.quantities import Linearised, Quantity, evaluate
from polars_mecor.options import Options

T = TypeVar("T")
MOST_FAILURES = 20


@dataclass(kw_only=True)
class Fitted:
    inputs: Inputs
    samples: Sequence[Sample]
    options: Options
    family: Family
    correction: Correction
    targets: Callable[[Inputs], Mapping[str, Quantity]]
    """Runs the estimator again."""
    linearised: Mapping[str, Linearised]
    rests_on_one_cluster: set[int] = field(default_factory=set)
    """The groups in which, as the jackknife finds, some coefficient can't be estimated without one of the clusters."""
    failures: list[str] = field(default_factory=list)
    """Why the first few refits that failed did so."""

    def scan(self, sample: int, work: Callable[[Iterable[Tile]], T]) -> T:
        """Run `work` on a sample's tiles, taken from memory if the fit holds its rows."""
        if sample == 0 and isinstance(self.inputs.fitter, HeldFitter):
            return self.inputs.fitter.rows.scan(work)
        return self.samples[sample].scan(work)

    @property
    def cells(self) -> int:
        """About how many numbers are in the largest array of one refit."""
        model, entries = self.inputs.model, len(self.inputs.model.identity)
        return max(len(self.inputs.totals.sums) * entries**2, model.n_scenarios * entries * 4)

    def external(self, groups: Array) -> list[Totals]:
        """Each external sample's totals for some groups. One that isn't grouped serves them all."""
        return [each if each.batch == 1 else each.take(groups) for each in self.inputs.samples[1:]]

    def refit(
        self,
        group: int | Array,
        samples: Sequence[Totals],
        fitter: Fitter | None,
        drawn: Mapping[int, Array],
        names: Collection[str],
    ) -> dict[str, Array]:
        """Some targets in resamples, each of the given group: shape (scenario, resample, size), or NaN on failure."""
        model = self.inputs.model
        problems = Problems(model.n_scenarios, samples[0].batch)
        absent = [each if len(each) == 1 else each[np.atleast_1d(group)] for each in self.inputs.absent]
        quantities = self.targets(
            Inputs(model=model, samples=samples, absent=absent, problems=problems, fitter=fitter, drawn=drawn)
        )
        some = np.argwhere(problems.failed & ~self.inputs.problems.failed[:, np.atleast_1d(group)])
        self.failures += [problems.reason(*each) for each in some[: MOST_FAILURES - len(self.failures)].tolist()]
        values = {name: evaluate(quantities[name]) for name in names}
        if problems.unbounded.any():
            # A term that is infinite in the fit itself is never shown, and must not spoil the resample.
            known = np.broadcast_to(self.inputs.problems.unbounded, (self.inputs.totals.batch, model.outcome))[group]
            for name in values.keys() & {"coefficients", "naive"}:
                values[name] = infinite(values[name], problems.unbounded & ~known)
        return {name: np.where(problems.failed[..., None], np.nan, value) for name, value in values.items()}
