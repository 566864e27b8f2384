"""A sample's terms, as the first entries of its row vector."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from polars_mecor.core.estimators.method import Method
from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.layout.query import Watch
from polars_mecor.frames.layout.repeats import Summaries
from polars_mecor.frames.layout.terms import Choice, Coded, Term, code_basis, code_label, expand
from polars_mecor.frames.layout.vector import Vector
from polars_mecor.frames.learn.learned import LearnedSample, as_read
from polars_mecor.frames.resolve.fields import Expanded, Label, Number, Part, Repeats
from polars_mecor.frames.resolve.specification import ResolvedSample
from polars_mecor.frames.resolve.studies import ResolvedStudy
from polars_mecor.rules import PROBABILITY


@dataclass(frozen=True, kw_only=True)
class Design:
    vector: Vector
    learned: LearnedSample
    coded: Mapping[Part, Coded]
    """The columns of each part, and of each reference that is a category."""
    summaries: Mapping[Repeats, Summaries]
    terms: Sequence[Term]
    """Those after the intercept."""
    auxiliary: Sequence[Term]

    def place_of(self, part: Part) -> int:
        """The entry of a part's own term."""
        return 1 + next(j for j, term in enumerate(self.terms) if list(term.chosen) == [part])


def design(
    sample: ResolvedSample, learned: LearnedSample, studies: Sequence[ResolvedStudy], method: Method, *, arms: bool
) -> Design:
    """`studies` are those whose measures this sample holds. With `arms`, the one term is a trial's arm."""
    vector = Vector(sample.fields, [label.otherwise for label in learned.levels])
    replicated = [each for each in (*sample.parts, *(study.repeats for study in studies)) if isinstance(each, Repeats)]
    summaries = {repeats: Summaries(vector, repeats) for repeats in dict.fromkeys(replicated)}
    coded: dict[Part, Coded] = {}
    for study in studies:
        if isinstance(study.reference, Label) and study.reference in learned.levels:
            coded |= _validated_category(vector, study.substitute, study.reference, learned)
    for given in (part for part in sample.parts if part not in coded):
        part = as_read(given, learned)
        if isinstance(part, Label):
            number = sum(each.factor is not None for each in coded.values())
            coded[given] = code_label(vector, part, learned.levels[part], required=True, factor=number)
        elif isinstance(part, Expanded):
            coded[given] = code_basis(vector, part, learned)
        elif isinstance(part, Repeats):
            column = summaries[part].mean if method.replicates == "mean" else summaries[part].first
            coded[given] = Coded([Choice(part.name, vector.watch(Watch(part.name, column, True, "summary")))])
        else:
            coded[given] = Coded([Choice(part.name, part.field)])
    terms = expand(vector, sample.predictors, coded)
    if not arms or sample.outcome is None:
        for term in terms:
            vector.entry(term.column, centred=not (arms or term.indicator))
    auxiliary = expand(vector, sample.auxiliary, coded)
    return Design(vector=vector, learned=learned, coded=coded, summaries=summaries, terms=terms, auxiliary=auxiliary)


def _validated_category(vector: Vector, given: Part, reference: Label, learned: LearnedSample) -> dict[Part, Coded]:
    levels, substitute = learned.levels[reference], as_read(given, learned)
    true = code_label(vector, reference, levels, required=False, factor=None)
    if isinstance(substitute, Label):
        return {
            reference: true,
            given: code_label(vector, substitute, learned.levels[substitute], required=True, factor=None),
        }
    assert isinstance(substitute, Number)
    if len(levels.values) != 2:
        raise MecorError(
            f"{reference.name!r} is a category, with the levels {listed(levels.values)}, and its substitute "
            f"{substitute.name!r} is a number. Cast both to one pl.Enum, or both to numbers."
        )
    vector.watch(Watch(substitute.name, substitute.field, True, rule=PROBABILITY))
    other = Choice(f"(1 - {substitute.name})", vector.derive(1 - pl.col(substitute.field)))
    return {reference: true, given: Coded([other, Choice(substitute.name, substitute.field)], substitute.field)}
