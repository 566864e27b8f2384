"""Plan a fit: from a specification and the caller's data to the core's model and its streams of rows."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, combinations
from typing import Any

import polars as pl

from polars_mecor.core.model import ErrorProne, Model
from polars_mecor.errors import MecorError, MecorWarning, listed
from polars_mecor.frames import assumptions, checks
from polars_mecor.frames.labels import Label, look_alikes
from polars_mecor.frames.naming import Naming
from polars_mecor.frames.prone import Prone, read_substitute
from polars_mecor.frames.read.reader import Stream
from polars_mecor.frames.sampling import Sampling
from polars_mecor.frames.sheet import Sheet
from polars_mecor.frames.source.table import Table
from polars_mecor.frames.survey import survey
from polars_mecor.frames.terms import Term
from polars_mecor.options import Options
from polars_mecor.studies import External, Predictor, Specification, Study, Survival


class Plan:
    """Making one reads the data only if there are levels or keys to find."""

    def __init__(self, table: Table, specification: Specification, options: Options, *, detailed: bool) -> None:
        self._specification, self._options = specification, options
        self._predictors: list[Predictor] = table.expand(specification.predictors)
        self._in_outcome = isinstance(specification.outcome, Study)
        self._differential = getattr(specification.outcome, "differential", None)
        self._main = Sheet(table, 0, shared=False)
        self._sheets = [self._main]
        self.warnings: list[MecorWarning] = []

        self._declare()
        self.sampling = sampling = Sampling(self._main.query, specification)
        for sheet in self._sheets:
            keys = [] if sheet.number else sampling.key_sets
            sheet.survey = survey(sheet.query, sheet.predictors.factors, keys, options.progress)
        levels = [
            self._levels(labels)
            for labels in zip(*(sheet.predictors.factors for sheet in self._with_terms), strict=True)
        ]
        terms = self._main.place_terms(levels, centred=self._differential is None)
        sampling.number(self._main.survey.keys)
        self.warnings += sampling.warnings
        self.model = self._place(terms, levels, detailed)
        finished = [self._main.finish(options, sampling.group, sampling.cluster, sampling.weight)]
        finished += [sheet.finish(options) for sheet in self._sheets[1:]]
        self.model = replace(
            self.model,
            layouts=tuple(
                replace(layout, stratum=None if j else self._stratum) for j, (layout, _) in enumerate(finished)
            ),
        )
        self.streams: list[Stream] = [stream for _, stream in finished]
        checks.check_distinct(self.model.terms, "term")
        checks.check_distinct(self.model.corrected_terms, "term")

        main = self._main
        codes = [watch.column for watch in main.query.watches if watch.rule == "code"][: len(levels)]
        self.naming = Naming(
            sampling.groups,
            self._grid,
            main.query.recipe,
            main.columns,
            main.counts,
            [each.field for each in sampling.by],
            codes,
            {
                study.entry: found
                for study, prone in zip(self.model.studies, self._prone, strict=True)
                if detailed and (found := prone.unbiased())
            },
        )

    @property
    def _with_terms(self) -> list[Sheet]:
        """An outcome's external data hold no predictor, but for the arm."""
        return self._sheets[:1] if self._in_outcome and self._differential is None else self._sheets

    def _declare(self) -> None:
        """Say which columns each table must give."""
        outcome, main, method = self._specification.outcome, self._main, self._options.method
        query = main.query
        self._prone = [Prone(study, main, method) for study in self._specification.studies]
        checks.check_error_free(query.table, outcome, self._predictors, self._prone)
        if self._differential is not None:
            checks.check_differential(query.table, self._differential, self._predictors)
        self._time = query.number(outcome.time, rule="time") if isinstance(outcome, Survival) else None
        if isinstance(outcome, Study):
            self._outcome = self._prone[0].substitute.name, self._prone[0].substitute.column
        else:
            column = outcome.event if isinstance(outcome, Survival) else outcome
            rule: Any = {"gaussian": None, "cox": "event"}.get(self._options.family, self._options.family)
            self._outcome = query.table.resolve(column).name, query.number(column, rule=rule)
        offset = self._specification.offset
        self._offset = None if offset is None else query.number(offset)

        sharing: dict[int, list[Prone]] = {}
        for prone in self._prone:
            if isinstance(prone.study, External):
                sharing.setdefault(self._external(prone.study.data).number, []).append(prone)
        for number, studies in sharing.items():
            sheet = self._sheets[number]
            for prone in studies:
                prone.read_reference(sheet, required=len(studies) == 1)
            if self._in_outcome:
                sheet.entry(read_substitute(sheet.query, studies[0].study, method)[0].column)
        for sheet in self._with_terms:
            own = iter(self._prone)
            for predictor in self._predictors:
                if isinstance(predictor, Study):
                    sheet.predictors.add(
                        read_substitute(sheet.query, predictor, method)[0] if sheet.number else next(own).substitute
                    )
                else:
                    sheet.predictors.add(predictor, None if self._differential is None else "arm")
            checks.check_alike(main.predictors, sheet.predictors)

    def _external(self, data: Any) -> Sheet:
        """Studies with the same external rows share a sample, since their calibrations are then correlated."""
        table = Table(data, "the external data")
        for sheet in self._sheets[1:]:
            if sheet.query.table.same_as(table):
                return sheet
        self._sheets.append(Sheet(table, len(self._sheets), shared=True))
        return self._sheets[-1]

    def _levels(self, labels: Sequence[Label]) -> list[Any]:
        """One factor's levels in the main data, then those only in external data."""
        found = [
            label.ordered(sheet.survey.levels[label.field])
            for label, sheet in zip(labels, self._with_terms, strict=True)
        ]
        name, levels = labels[0].name, list(dict.fromkeys(level for each in found for level in each))
        if len(found[0]) == 1:
            raise MecorError(
                f"{name!r} is constant: it is {levels[0]!r} in every complete row, so it has no slope. Remove it."
            )
        if self._differential is not None and len(levels) > 2:
            raise MecorError(
                f"differential= needs an exposure with two levels, and {name!r} has {listed(levels)}. Keep two of them."
            )
        self.warnings += look_alikes(name, levels)
        return levels

    def _place(self, by_predictor: list[list[Term]], levels: list[list[Any]], detailed: bool) -> Model:
        """Give every column its entry, in each sample."""
        main, options = self._main, self._options
        names = ("Intercept", *(term.name for terms in by_predictor for term in terms))
        outcome = main.entry(self._outcome[1], centred=options.family == "gaussian")
        if self._in_outcome:
            studies = [self._place_outcome(outcome, by_predictor, levels, detailed)]
        else:
            for sheet in self._sheets[1:]:
                sheet.place_terms(levels)
            starts = accumulate(map(len, by_predictor), initial=1)
            entries = [start for start, each in zip(starts, self._predictors, strict=False) if isinstance(each, Study)]
            studies = [
                prone.place(entry, names, detailed=detailed) for prone, entry in zip(self._prone, entries, strict=True)
            ]
        shared = {}
        for (a, first), (b, second) in combinations(zip(studies, self._prone, strict=True), 2):
            if first.repeats and second.repeats and options.method in ("blup", "simex"):
                count, products = first.repeats.paired_with(second.repeats)
                shared[a.entry, b.entry] = main.slot(count), main.entry(products, centred=False)
        grids = [prone for prone in self._prone if prone.grid is not None]
        if len(grids) > 1:
            raise MecorError(
                f"Only one study can have a grid of assumptions, and {listed(each.name for each in grids)} do. Loop "
                "over the others."
            )
        self._grid = grids[0].grid if grids else None
        offset, time, baseline = (
            main.entry(column, centred=False) if column else None
            for column in (self._offset, self._time, self.sampling.baseline)
        )
        correlations = assumptions.correlations([prone.study for prone in self._prone], studies)
        n_scenarios = 1 if self._grid is None else len(self._grid)
        self._stratum = baseline
        renamed = {study.entry: study.name for study in studies}
        return Model(
            layouts=(),
            terms=names,
            corrected_terms=tuple(renamed.get(j, name) for j, name in enumerate(names)),
            outcome_name=self._outcome[0],
            studies=tuple(studies),
            error_in_outcome=self._in_outcome,
            n_scenarios=n_scenarios,
            offset=offset,
            time=time,
            correlations=correlations,
            shared_occasions=shared,
        )

    def _place_outcome(
        self, entry: int, by_predictor: list[list[Term]], levels: list[list[Any]], detailed: bool
    ) -> ErrorProne:
        prone, main = self._prone[0], self._main
        names = ["Intercept", prone.substitute.name]
        if self._differential is None:
            return prone.place(entry, names, detailed=detailed)
        arm = main.predictors.products[0][0].name
        # The arm comes first among the counts, so that it has the same slot in external data.
        for sheet in self._sheets:
            terms = sheet.predictors.terms(levels, sheet.survey.levels)[0] if sheet.number else by_predictor
            sheet.slot(terms[0][0].column if terms[0] else sheet.query.derive(pl.lit(False)), 1)
        return replace(prone.place(entry, [*names, arm, f"{names[1]}:{arm}"], detailed=detailed), arm_slot=0)
