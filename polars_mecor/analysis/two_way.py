"""Two-way clusters, for any method, from three fits with one-way clusters (Cameron, Gelbach and Miller 2011).

    V = V_a + V_b − V_ab

V_a and V_b are the covariances with the clusters of each key, and V_ab is that with the cells of both. The difference
may be too small by chance, or even negative. But unless the rows of a cluster are negatively correlated, V_ab is below
both of the others. So V is kept at (V_a + V_b) / 2 or more, in every direction.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from polars_mecor.analysis.solution import Solution
from polars_mecor.cautions import Caution
from polars_mecor.checks.strength import Diagnosis
from polars_mecor.checks.testing import Finding
from polars_mecor.errors import FewClustersWarning
from polars_mecor.frames.clusters import ONE_KEY
from polars_mecor.inference.floor import at_least
from polars_mecor.inference.intervals import Estimate, wald
from polars_mecor.methods.debias.precision import Forecast
from polars_mecor.methods.debias.report import Report
from polars_mecor.methods.shares.intervals import Shares
from polars_mecor.methods.shares.pipeline import ShareSolution
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import diagonal, outer

NEGLIGIBLE = 1e-12
"""An eigenvalue of a correlation matrix that is below this is rounding error."""


def variance(a: Array, b: Array, both: Array) -> Array:
    """Give the two-way variance from V_a, V_b and V_ab."""
    return np.fmax(a + b - both, (a + b) / 2)


def covariance(a: Array, b: Array, both: Array) -> Array:
    """Give the two-way covariance from V_a, V_b and V_ab, which have the shape (..., size, size).

    It is `variance` in the coordinates in which V_a + V_b and V_ab are both diagonal. So it doesn't depend on the
    terms' units or reference levels. A term that has no variance in any of the three gets none.
    """
    total = a + b + both
    known = np.isfinite(diagonal(total))
    sd = np.sqrt(np.where(known & (diagonal(total) > 0), diagonal(total), 1))
    scaled, subtracted = (np.where(np.isfinite(total), each, 0) / outer(sd, sd) for each in (total, both))
    values, vectors = np.linalg.eigh(scaled)
    roots = np.sqrt(np.where(values > NEGLIGIBLE, values, 0))[..., None, :]
    whitening = vectors * np.where(roots > 0, 1 / roots, 0)
    # In those coordinates, V_ab is this share of the total, and V_a + V_b is the rest.
    share, rotation = np.linalg.eigh(whitening.mT @ subtracted @ whitening)
    share = share.clip(0, 1)[..., None, :]
    root = sd[..., None] * (vectors * roots) @ rotation * np.sqrt(variance(1 - share, np.zeros(1), share))
    return np.where(np.isfinite(total), root @ root.mT, np.nan)


def solution(ways: Sequence[Solution], alpha: float) -> Solution:
    """Combine the solutions with the clusters of a, of b and of both. The estimates are those of the first."""
    a, b, both = ways
    assert a.clusters is not None and b.clusters is not None
    clusters = np.minimum(a.clusters, b.clusters)
    combine = partial(_combined, alpha=alpha, most_df=clusters[0][:, None] - 1)
    names = "coefficients", "naive", "diagnoses", "findings", "report", "details"
    with np.errstate(all="ignore"):
        found = {name: combine(*(getattr(each, name) for each in (a, b, both))) for name in names}
    return replace(
        a,
        **found,
        clusters=clusters,
        other_clusters=np.maximum(a.clusters[0], b.clusters[0]),
        failed=a.failed | b.failed | both.failed,
        reasons=dict(sorted({**both.reasons, **b.reasons, **a.reasons}.items())),
        cautions=_cautions(a.cautions, b.cautions),
    )


def _combined(a: Any, b: Any, both: Any, *, alpha: float, most_df: Array) -> Any:
    """Combine whatever has a variance in three like structures. Of anything else, keep the first."""
    combine = partial(_combined, alpha=alpha, most_df=most_df)

    def by_field(name: str) -> list[Any]:
        return [getattr(each, name) for each in (a, b, both)]

    if not type(a) is type(b) is type(both):
        return a
    if isinstance(a, Estimate):
        return _estimate(a, b, both, alpha, most_df)
    if isinstance(a, Finding):
        return replace(a, p_value=_p_value(*by_field("p_value")), material_p=_p_value(*by_field("material_p")))
    if isinstance(a, Diagnosis):
        return replace(a, f_statistic=1 / variance(*(1 / each for each in by_field("f_statistic"))))
    if isinstance(a, Forecast):
        return _TwoWayForecast(**vars(a), ways=(a, b, both))
    if isinstance(a, Mapping):
        return {key: combine(each, b.get(key), both.get(key)) for key, each in a.items()}
    if isinstance(a, list):
        return list(map(combine, a, b, both)) if len(a) == len(b) == len(both) else a
    if not is_dataclass(a) or isinstance(a, type):
        return a
    found = {field.name: combine(*by_field(field.name)) for field in fields(a)}
    if isinstance(a, Report):
        # The equivalent number of rows is in proportion to the variance of the subset alone over the raked variance.
        raked = variance(*(each.alone.std_error[0] ** 2 / each.equivalent for each in (a, b, both)))
        found["equivalent"] = found["alone"].std_error[0] ** 2 / raked
    changed = {name: each for name, each in found.items() if each is not getattr(a, name)}
    return replace(a, **changed) if changed else a


def _estimate(a: Estimate, b: Estimate, both: Estimate, alpha: float, most_df: Array) -> Estimate:
    """Give two-way intervals, whose degrees of freedom are at most `most_df`, the smaller count of clusters less 1.

    They are fewer where a few clusters hold most of the variance: V² / (V_a² / ν_a + V_b² / ν_b), but not below both ν.
    """
    least = a.least
    a, b, both = (each.seen or each for each in (a, b, both))
    assert a.covariance is not None and b.covariance is not None and both.covariance is not None
    total = covariance(a.covariance, b.covariance, both.covariance)
    df = diagonal(total) ** 2 / (a.std_error**4 / a.df + b.std_error**4 / b.df)
    df = np.minimum(np.fmax(df, np.minimum(a.df, b.df)), most_df)
    return at_least(wald(a.value, total, alpha, df), least, alpha)


def _p_value(*p_values: Array) -> Array:
    """Combine one test's three p-values, by the variances that their normal deviates imply."""
    return np.asarray(2 * ndtr(-(variance(*(ndtri(each.clip(max=1) / 2) ** -2.0 for each in p_values)) ** -0.5)))


@dataclass(kw_only=True)
class _TwoWayForecast(Forecast):
    ways: tuple[Forecast, Forecast, Forecast]

    def variance(self, size: float) -> Array:
        return variance(*(each.variance(size) for each in self.ways))


def _cautions(a: Sequence[Caution], b: Sequence[Caution]) -> list[Caution]:
    """Keep the cautions of both keys, once for each topic. One of few clusters also says how to give a single key."""
    found: dict[str, Caution] = {}
    for caution in (*a, *b):
        known = found.get(caution.topic, caution)
        found[caution.topic] = replace(known, messages=np.where(known.concerned, known.messages, caution.messages))
    for caution in found.values():
        if caution.category is FewClustersWarning and caution.topic != "one cluster":
            caution.messages[caution.concerned] += f" {ONE_KEY}"
    return list(found.values())


def share_solution(a: ShareSolution, b: ShareSolution, both: ShareSolution) -> ShareSolution:
    """Combine the shares with each kind of cluster. The squared distance to a limit is taken as a variance."""

    def shares(*ways: Shares) -> Shares:
        estimate = np.where(np.isnan(ways[1].estimate), np.nan, ways[0].estimate)
        below = np.sqrt(variance(*((each.conf_low - estimate) ** 2 for each in ways)))
        above = np.sqrt(variance(*((each.conf_high - estimate) ** 2 for each in ways)))
        std_error = np.sqrt(variance(*(each.std_error**2 for each in ways)))
        return Shares(estimate, std_error, (estimate - below).clip(0, 1), (estimate + above).clip(0, 1))

    return replace(
        a,
        corrected=shares(a.corrected, b.corrected, both.corrected),
        naive=shares(a.naive, b.naive, both.naive),
        figures={**a.figures, "n_clusters": np.minimum(a.figures["n_clusters"], b.figures["n_clusters"])},
        other_clusters=np.maximum(a.figures["n_clusters"], b.figures["n_clusters"]),
        cautions=_cautions(a.cautions, b.cautions),
    )
