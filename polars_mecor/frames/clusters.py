"""Read `cluster=` as one key, or as two for two-way clusters, and number the clusters of each."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.frames.learn.keys import CODE, MISSING, Keys
from polars_mecor.frames.resolve.fields import Label
from polars_mecor.frames.resolved import Resolved
from polars_mecor.frames.source import values
from polars_mecor.frames.source.labels import spells_missing
from polars_mecor.frames.source.table import Table
from polars_mecor.options import Options
from polars_mecor.studies import Column, Key, Specification, as_list

ONE_KEY = (
    "Two columns in cluster= are two-way clusters, which count as many as the key with fewer. If instead they identify "
    "one cluster together, write pl.struct('a', 'b'), or a^b in a formula."
)


def as_key(table: Table, given: Any) -> Key:
    """List the columns that make one key. A struct stands for its fields."""
    columns: list[Column] = []
    for column in table.expand(given):
        variable = table.resolve(column)
        if isinstance(dtype := variable.dtypes[0], pl.Struct):
            columns += [variable.expr.struct.field(field.name) for field in dtype.fields]
        else:
            columns.append(column)
    return Key(columns)


def cluster_keys(table: Table, specification: Specification) -> list[Key]:
    """List the keys of `cluster=`: none, one, or two for two-way clusters."""
    given = specification.cluster
    return [as_key(table, each) for each in table.expand([given] if isinstance(given, Key) else as_list(given))]


def check_two_way(table: Table, specification: Specification, options: Options) -> None:
    """Refuse more than two keys, and whatever can't be done with two."""
    n_keys = len(cluster_keys(table, specification))
    if n_keys > 2:
        raise MecorError(f"cluster= has {n_keys} keys, and may have two. Leave out any that lies in another. {ONE_KEY}")
    if n_keys == 2 and "bootstrap" in options.inference:
        raise MecorError(
            "The bootstrap can resample only one kind of cluster. Use inference='sandwich' or, if one kind lies within "
            f"the other, give only the larger. {ONE_KEY}"
        )
    if n_keys == 2 and specification.survey_strata is not None:
        raise MecorError(f"With survey_strata=, cluster= takes only the first stage's sampling unit. {ONE_KEY}")


def as_text(table: Table, key: Key) -> pl.Expr:
    """Write a key as one text, such as `north^2020`, which is null if any of its columns is missing."""
    variables = list(map(table.resolve, key))
    texts = []
    for variable in variables:
        dtype = values.common_type(variable)
        text = values.key(variable.expr, dtype, dtype).cast(pl.String)
        # Doubling a part's own ^ keeps different keys apart.
        texts.append(pl.when(~spells_missing(text, dtype)).then(text.str.replace_all("^", "^^", literal=True)))
    return pl.concat_str(texts, separator="^").alias("^".join(variable.name for variable in variables))


def keys_for_shares(table: Table, specification: Specification) -> list[Key | None]:
    """Give the one key of `cluster=`, or for two-way clusters each key and then both together.

    Each of the two gains a constant that is null where the other is missing, so that every way counts the same rows.
    """
    keys = cluster_keys(table, specification)
    if len(keys) < 2:
        return [keys[0] if keys else None]
    a, b = keys
    with_a, with_b = (as_text(table, key).str.head(0).str.len_bytes() for key in keys)
    return [Key((*a, with_b)), Key((*b, with_a)), Key((*a, *b))]


def clusterings(resolved: Resolved) -> list[Resolved]:
    """Give a call once for each way in which it must be clustered, from one whose keys have been learned.

    Two-way clusters need three: the key with fewer clusters, the other key, and both together. If one key lies within
    the other, the larger clusters are all that is needed.
    """
    if len(resolved.cluster_ways) < 2:
        return [resolved]
    ways = sorted((_clustered_by(resolved, way) for way in resolved.cluster_ways), key=_count_and_name)
    if _count_and_name(ways[1])[0] == _count_and_name(resolved)[0]:
        return ways[:1]
    return [*ways, replace(resolved, cautions=[])]


def _count_and_name(resolved: Resolved) -> tuple[int, list[str]]:
    assert resolved.cluster_group is not None
    return len(resolved.cluster_group), [label.name for label in resolved.cluster]


def _clustered_by(resolved: Resolved, way: tuple[Label, ...]) -> Resolved:
    """Number the clusters by one key alone. A row still needs both keys, so that every way fits the same rows."""
    both, groups = resolved.clusters, resolved.groups
    assert both is not None
    labels = (*resolved.samples[0].by.values(), *way)
    own = Keys.among(labels, both.usable)
    codes = np.full(both.codes.height, MISSING)
    codes[both.codes[CODE].to_numpy() >= 0] = own.lookup(both.usable)
    return replace(
        resolved,
        cluster=way,
        clusters=replace(both, codes=both.codes.with_columns(pl.Series(CODE, codes))),
        cluster_group=groups.lookup(own.usable) if groups else np.zeros(own.codes.height, np.intp),
        cautions=list(resolved.cautions),
    )
