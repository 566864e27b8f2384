"""Read a study's columns, and describe it to the core."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from polars_mecor.core.model import ErrorProne
from polars_mecor.errors import MecorError
from polars_mecor.frames import assumptions
from polars_mecor.frames.query import Query, Recipe
from polars_mecor.frames.repeats import Repeats
from polars_mecor.frames.sheet import Sheet
from polars_mecor.frames.source.table import Variable
from polars_mecor.frames.terms import Numeric
from polars_mecor.studies import AssumedModel, AssumedVariance, Calibration, External, Replicates, Study, Validation


def read_substitute(query: Query, study: Study, method: str) -> tuple[Numeric, Repeats | None]:
    """The value that the naive fit uses.

    Of replicates, standard regression calibration uses the one in first place, as its calibration is for that one.
    SIMEX uses their mean, and the other methods the first that is present.
    """
    if not isinstance(study, Replicates):
        return Numeric(query.table.resolve(study.substitute).name, query.number(study.substitute)), None
    repeats = Repeats(query, study.columns, strict_first=method == "standard", least=2)
    column = repeats.mean if method == "simex" else repeats.first
    return Numeric(repeats.name, query.watch(repeats.name, column, required=True, rule="present")), repeats


class Prone:
    """One study in the main data. Its columns are declared at once, and placed when the terms are known."""

    def __init__(self, study: Study, main: Sheet, method: str) -> None:
        self.study, self._main, self._method = study, main, method
        query, resolve = main.query, main.query.table.resolve
        self.substitute, self.repeats = read_substitute(query, study, method)
        self.name = self.substitute.name
        self.variables: list[Variable] = (
            list(self.repeats.variables) if isinstance(study, Replicates) and self.repeats else []
        )
        """Every measure of this variable in the main data."""
        self.grid: pl.Series | None = None
        self._row_variance: str | None = None
        if not isinstance(study, Replicates):
            self.variables.append(resolve(study.substitute))
        if isinstance(study, Validation):
            self.read_reference(main, required=False)
            self.variables.append(resolve(study.reference))
        elif isinstance(study, Calibration):
            self.repeats = Repeats(query, study.replicates, strict_first=False, least=1)
            if any(each.expr.meta.eq(self.variables[0].expr) for each in self.repeats.variables):
                raise MecorError(
                    f"{self.name!r} is both the substitute and a replicate. For repeats of one instrument, use "
                    "Replicates."
                )
            self.variables += self.repeats.variables
        elif isinstance(study, AssumedVariance) and isinstance(study.variance, str | pl.Expr):
            self._row_variance = query.number(study.variance, rule="variance")

    def read_reference(self, sheet: Sheet, *, required: bool) -> None:
        assert isinstance(self.study, Validation | External)
        self.name = sheet.query.table.resolve(self.study.reference).name
        self._reference = sheet, sheet.query.number(self.study.reference, required=required)

    def place(self, entry: int, coefficient_names: Sequence[str], *, detailed: bool) -> ErrorProne:
        """`coefficient_names` are those that an assumed model must have."""
        study, main, substitute = self.study, self._main, self.substitute.name
        placed = ErrorProne(kind=type(study).__name__, name=self.name, substitute=substitute, entry=entry)
        if self.repeats is not None:
            term = entry if isinstance(study, Replicates) else None
            spread = detailed or self._method != "standard"
            return replace(
                placed, measures=main.place_repeats(self.repeats, term, gap=self._method != "simex", spread=spread)
            )
        if isinstance(study, AssumedModel):
            coef, vcov, self.grid = assumptions.coefficients(study, coefficient_names, substitute)
            return replace(placed, coef=coef, vcov=vcov)
        if not isinstance(study, AssumedVariance):
            sheet, column = self._reference
            return replace(placed, measures=sheet.place_reference(self.name, column))
        if self._row_variance:
            return replace(
                placed, row_sd=main.entry(main.query.derive(pl.col(self._row_variance).sqrt()), centred=False)
            )
        if study.reliability is not None:
            reliability, self.grid = assumptions.scenarios(study.reliability, "reliability", substitute)
            return replace(placed, reliability=reliability)
        variance, self.grid = assumptions.scenarios(study.variance, "variance", substitute)
        return replace(placed, variance=variance)

    def unbiased(self) -> tuple[Recipe, pl.Expr] | None:
        """A measure of the true value whose error is unrelated to the substitute's, if there is one."""
        recipe, repeats = self._main.query.recipe, self.repeats
        if isinstance(self.study, Validation | External):
            return self._reference[0].query.recipe, pl.col(self._reference[1])
        if repeats is None or self._method == "simex":
            return None
        if isinstance(self.study, Calibration):
            return recipe, pl.col(repeats.mean)
        return recipe, pl.when(pl.col(repeats.count) > 1).then(pl.col(repeats.first) + pl.col(repeats.gap))
