"""The stratified bootstrap: the validation subset, the other rows and any external data are each resampled apart."""

from collections.abc import Sequence

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import matrix_root
from polars_mecor.core.inference.fitted import Fitted
from polars_mecor.core.inference.units import batches, units_of
from polars_mecor.core.scan.totals import Sums, Totals
from polars_mecor.progress import bar


def _counts(generator: np.random.Generator, pools: Sequence[int], n: int) -> Array:
    """How often each of n resamples draws each unit."""
    size = sum(pools)
    # One uniform number for each pick, in order, so that the draws don't depend on how they are batched.
    picks = (generator.random((n, size)) * np.repeat(pools, pools)).astype(np.intp)
    picks += np.repeat(np.cumsum(pools) - pools, pools) + size * np.arange(n)[:, None]
    return np.bincount(picks.ravel(), minlength=n * size).reshape(n, size).astype(float)


def _external(fitted: Fitted, number: int, n_boot: int, seed: int) -> Totals:
    """Resamples of an external sample, which all groups share."""
    generator = np.random.default_rng([seed, 1, number])
    ((_, units),) = units_of(fitted, number, np.zeros(1, np.intp), seed + number)
    parts = [
        units.resample(_counts(generator, units.pools, some.stop - some.start))[0]
        for some in batches(fitted, units, n_boot)
    ]
    sums = {pattern: Sums.joined([part.sums[pattern] for part in parts]) for pattern in parts[0].sums}
    return Totals(parts[0].layout, np.concatenate([part.origin for part in parts]), sums)


def bootstrap(fitted: Fitted, names: Sequence[str]) -> dict[str, Array]:
    """Draws of some targets, with shape (scenario, group, draw, size)."""
    inputs, n_boot, seed = fitted.inputs, fitted.options.n_boot, fitted.options.entropy
    sizes = {name: fitted.linearised[name].value.shape[-1] for name in names}
    draws = {name: np.full((*inputs.problems.failed.shape, n_boot, size), np.nan) for name, size in sizes.items()}
    groups = np.flatnonzero(~inputs.problems.lost)
    external = [_external(fitted, number, n_boot, seed) for number in range(1, len(fitted.samples))]
    assumed = {}
    for study in inputs.model.studies:
        if study.coef is not None and study.vcov is not None:
            normal = np.random.default_rng([seed, 4, study.entry]).standard_normal((n_boot, len(study.vcov)))
            assumed[study.entry] = study.coef[:, None] + normal @ matrix_root(study.vcov).T
    with bar(fitted.options.progress, "Bootstrap", "draws", n_boot * len(groups)) as advance:
        for group, units in units_of(fitted, 0, groups, seed):
            generator = np.random.default_rng([seed, 0, group])
            for some in batches(fitted, units, n_boot):
                totals, fitter = units.resample(_counts(generator, units.pools, some.stop - some.start))
                samples = [totals, *(each.take(some) for each in external)]
                drawn = {entry: values[:, some] for entry, values in assumed.items()}
                for name, values in fitted.refit(group, samples, fitter, drawn, names).items():
                    draws[name][:, group, some] = values
                advance(totals.batch)
    return draws
