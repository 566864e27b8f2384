"""Of a formula's fixed effects, absorb the one with most levels. The others become indicators."""

from dataclasses import replace

import polars as pl

from polars_mecor.families import FAMILIES
from polars_mecor.frames.clusters import as_key, as_text
from polars_mecor.frames.learn.values import Wanted, find
from polars_mecor.frames.resolve.fields import FieldList
from polars_mecor.frames.source.fetch import Fetched
from polars_mecor.frames.source.table import Table
from polars_mecor.options import Options
from polars_mecor.studies import Categories, Interaction, Key, Specification

FEWEST_LEVELS_AS_CLUSTERS = 30
"""With this many levels, the fixed effect that is named first gives the default clusters even if it isn't absorbed.

In `| state + month` there may be more months than states, but it is a state's rows that depend on one another.
"""


def with_largest_absorbed(table: Table, specification: Specification, options: Options) -> Specification:
    """Exchange the strata for a further fixed effect, if one has more levels. Counting those takes a pass."""
    predictors, family = specification.predictors, FAMILIES.get(options.family)
    interacting = [part for each in predictors if isinstance(each, Interaction) for part in each.parts]
    others = [
        each
        for each in predictors
        if isinstance(each, Categories) and each.fixed_effect and not any(each is part for part in interacting)
    ]
    if not (others and family and family.stratified and family.stratified.absorbs):
        return specification
    first, fields = as_key(table, specification.strata), FieldList(table, shared=False)
    keys = [fields.labels(first), *((fields.label(each),) for each in others)]
    frozen = fields.frozen()
    rows = Fetched(table, frozen.projections(), frozen.n_columns, whole=False)
    counts = [each.height for each in find(rows, Wanted(factors=(), keys=keys), pl.lit(True), options.progress).keys]
    if counts[0] == max(counts):
        return specification
    largest = others[counts.index(max(counts)) - 1]
    demoted = Categories(as_text(table, first) if first[1:] else first[0], fixed_effect=True)
    by_default = specification.cluster is None and specification.survey_strata is None
    return replace(
        specification,
        predictors=tuple(demoted if each is largest else each for each in predictors),
        strata=Key([largest.column]),
        cluster=first if by_default and counts[0] >= FEWEST_LEVELS_AS_CLUSTERS else specification.cluster,
    )
