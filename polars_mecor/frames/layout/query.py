"""The columns of a frame's query: what each holds, and what to check of it. They are sent to every worker."""

from dataclasses import dataclass, field
from typing import Literal

from polars_mecor.frames.naming import EntryColumns
from polars_mecor.rows.rules import Rule


@dataclass(frozen=True)
class Watch:
    """A column to check in every batch.

    Attributes:
        label: Its name in messages. For a fault or a doubt it is the whole message, with `{rows}` for how many rows.
        column: Its name in the query.
        required: Whether a row without it is incomplete.
        role: What it is, which decides how it is checked.
            - "number": one of the caller's numbers, which must be finite and keep to any `rule`.
            - "weight": the same, and a row with 0 is left out.
            - "code": the number of a label, which must be one that was learned.
            - "summary": a summary of columns that are checked themselves.
            - "measure": a measure with random error, which should have more than two values.
            - "truth": a reference or a replicate, whose values may lie on a short scale.
            - "fault": true in the rows that are an error.
            - "doubt": true in the rows that are worth a warning.
            - "digits": a reference that is text, as is its substitute, and is read as numbers. They may be grades.
        rule: The values that a number may have.
        stored: Whether a number is a numeric column as it stands, and not text, a List or an expression.
    """

    label: str
    column: str
    required: bool
    role: Literal["number", "weight", "code", "summary", "measure", "truth", "fault", "doubt", "digits"] = "number"
    rule: Rule | None = None
    stored: bool = False


@dataclass(kw_only=True)
class QueryColumns:
    """The names of a query's columns, by what they hold."""

    entries: EntryColumns = field(default_factory=EntryColumns)
    """The numbers that are fitted: the terms after the intercept, the outcome, and all else that a method needs."""
    counts: list[str] = field(default_factory=list)
    """The counts that tell kinds of row apart, such as the number of replicates."""
    summed: dict[str, str] = field(default_factory=dict)
    """By the names of their variables, the entries whose unweighted sums a `Fit` keeps."""
    group: str | None = None
    cluster: str | None = None
    weight: str | None = None
    watches: list[Watch]
    unreadable: dict[str, str]
    """For each column with text that is no number, the variable that it is from."""

    @property
    def numeric(self) -> list[str]:
        """The distinct columns that are converted to NumPy, to be used or to be checked."""
        named = [*self.entries, *self.counts, self.group, self.cluster, self.weight]
        return [name for name in dict.fromkeys([*named, *(each.column for each in self.watches)]) if name]
