"""A sample's terms, as the first entries of its row vector."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from polars_mecor.contract import Method
from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.layout.curves import code_curve
from polars_mecor.frames.layout.query import Watch
from polars_mecor.frames.layout.repeats import Summaries
from polars_mecor.frames.layout.terms import Choice, Coded, Term, code_basis, code_label, expand
from polars_mecor.frames.layout.vector import Vector
from polars_mecor.frames.learn.learned import LearnedSample, as_read
from polars_mecor.frames.resolve.fields import Expanded, Label, Number, Part, Repeats
from polars_mecor.frames.resolve.specification import ResolvedSample
from polars_mecor.frames.resolve.studies import ResolvedStudy
from polars_mecor.rows.rules import PROBABILITY


@dataclass(frozen=True, kw_only=True)
class Design:
    """One sample's terms, with the vector that holds them and the columns that they were made from."""

    vector: Vector
    learned: LearnedSample
    coded: Mapping[Part, Coded]
    """The columns of each part, and of each reference that is a category."""
    summaries: Mapping[Repeats, Summaries]
    terms: Sequence[Term]
    """The terms after the intercept."""
    auxiliary: Sequence[Term]
    """The terms of the auxiliary variables, which only a calibration has."""

    def place_of(self, part: Part) -> int:
        """Find the entry of the term that is this part alone, and not an interaction with it."""
        return 1 + next(j for j, term in enumerate(self.terms) if list(term.chosen) == [part])


def design(
    sample: ResolvedSample, learned: LearnedSample, studies: Sequence[ResolvedStudy], method: Method, *, arms: bool
) -> Design:
    """Start a sample's vector z, with an entry for each term.

    `studies` are those whose measures this sample holds. With `arms`, the one term is a trial's arm, and it gets no
    entry in the outcome's external data.
    """
    vector = Vector(sample.fields, [label.otherwise for label in learned.levels])
    replicated = [each for each in (*sample.parts, *(study.repeats for study in studies)) if isinstance(each, Repeats)]
    summaries = {repeats: Summaries(vector, repeats) for repeats in dict.fromkeys(replicated)}
    coded: dict[Part, Coded] = {}
    for study in studies:
        if isinstance(study.reference, Label) and study.reference in learned.levels:
            coded |= _validated_category(vector, study.substitute, study.reference, learned)
        elif study.reference and not study.sample and study.substitute in sample.parts:
            measured, true = (as_read(each, learned) for each in (study.substitute, study.reference))
            if isinstance(measured, Number) and isinstance(true, Number) and measured.unreadable and true.unreadable:
                vector.watch(Watch(true.name, true.field, required=False, role="digits"))
    for part in sample.parts:
        if part not in coded:
            n_factors = sum(coding.factor is not None for coding in coded.values())
            coded[part] = _code_part(vector, as_read(part, learned), learned, summaries, method, n_factors)
            if part in sample.curves:
                coded[part] = code_curve(vector, sample.curves[part], coded[part].choices[0])

    terms = expand(vector, sample.predictors, coded)
    if not arms or sample.outcome is None:
        for term in terms:
            vector.entry(term.column, centred=not (arms or term.indicator))
    auxiliary = expand(vector, sample.auxiliary, coded)
    return Design(vector=vector, learned=learned, coded=coded, summaries=summaries, terms=terms, auxiliary=auxiliary)


def _code_part(
    vector: Vector,
    part: Part,
    learned: LearnedSample,
    summaries: Mapping[Repeats, Summaries],
    method: Method,
    n_factors: int,
) -> Coded:
    """Derive the columns of one part. `n_factors` is how many error-free categories came before it."""
    if isinstance(part, Label):
        return code_label(vector, part, learned.levels[part], required=True, factor=n_factors)
    if isinstance(part, Expanded):
        return code_basis(vector, part, learned)
    if isinstance(part, Repeats):
        column = summaries[part].mean if method.replicates == "mean" else summaries[part].first
        vector.watch(Watch(part.name, column, required=True, role="summary"))
        return Coded([Choice(part.name, column)])
    return Coded([Choice(part.name, part.field)])


def _validated_category(vector: Vector, given: Part, reference: Label, learned: LearnedSample) -> dict[Part, Coded]:
    """Derive the columns of a reference that is a category, and of its substitute, which is `given`.

    The substitute is a category too, or else the probability of the second of two levels.
    """
    levels = learned.levels[reference]
    substitute = as_read(given, learned)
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
    vector.watch(Watch(substitute.name, substitute.field, required=True, rule=PROBABILITY))
    first_level = Choice(f"(1 - {substitute.name})", vector.derive(1 - pl.col(substitute.field)))
    return {reference: true, given: Coded([first_level, Choice(substitute.name, substitute.field)], substitute.field)}
