"""Of a formula's fixed effects, absorb the one with most levels. The others become indicators.

The absorbed effect would also give the default clusters, as `support.with_default_clusters` has it. So the choice of
those is made here too: they stay with the effect that is named first, if it has enough levels.
"""

from dataclasses import replace

from polars_mecor.families import FAMILIES
from polars_mecor.frames.clusters import as_key, as_text
from polars_mecor.frames.learn.values import Wanted, find
from polars_mecor.frames.resolve.fields import Fields
from polars_mecor.frames.resolve.queries import fetch
from polars_mecor.frames.source.table import Table
from polars_mecor.options import Options
from polars_mecor.studies import Categories, Interaction, Key, Specification

FEWEST_LEVELS_AS_CLUSTERS = 30
"""With this many levels, the fixed effect that is named first gives the default clusters even if it isn't absorbed.

In `| state + month` there may be more months than states, but it is a state's rows that depend on one another.
"""


def with_largest_absorbed(table: Table, specification: Specification, options: Options) -> Specification:
    """Exchange the strata for any further fixed effect with more levels, and then pick the default clusters."""
    others, family = _further_effects(specification), FAMILIES.get(options.family)
    if not (others and family and family.stratified and family.stratified.absorbs):
        return specification
    first = as_key(table, specification.strata)
    n_first, *n_others = _count_levels(table, first, others, options.progress)
    if n_first >= max(n_others):
        return specification

    largest = others[n_others.index(max(n_others))]
    demoted = Categories(as_text(table, first) if len(first) > 1 else first[0], fixed_effect=True)
    predictors = tuple(demoted if each is largest else each for each in specification.predictors)
    cluster = specification.cluster
    if cluster is None and specification.survey_strata is None and n_first >= FEWEST_LEVELS_AS_CLUSTERS:
        cluster = first
    return replace(specification, predictors=predictors, strata=Key([largest.column]), cluster=cluster)


def _further_effects(specification: Specification) -> list[Categories]:
    """List the fixed effects after the first that could be absorbed, which are those in no interaction."""
    predictors = specification.predictors
    effects = [each for each in predictors if isinstance(each, Categories) and each.fixed_effect]
    interacting = [part for each in predictors if isinstance(each, Interaction) for part in each.parts]
    return [each for each in effects if not any(each is part for part in interacting)]


def _count_levels(table: Table, first: Key, others: list[Categories], progress: bool | None) -> list[int]:
    """Count the levels of the first fixed effect, and then of each other. That takes a pass over the rows."""
    fields = Fields(table)
    keys = [fields.labels(first), *([fields.label(each)] for each in others)]
    found = find(fetch(fields), Wanted(factors=(), keys=keys), None, progress)
    return [distinct.height for distinct in found.keys]
