"""Assumed variances and models, checked and turned into arrays with a row for each scenario."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from polars_mecor.cautions import Caution
from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import matrix_root
from polars_mecor.core.model import ErrorProne
from polars_mecor.errors import MecorError, SuspectDataWarning, listed
from polars_mecor.frames.layout.design import Design
from polars_mecor.frames.layout.query import Watch
from polars_mecor.frames.resolve.fields import Label, Number
from polars_mecor.frames.resolve.specification import Resolved
from polars_mecor.frames.resolve.studies import ResolvedStudy
from polars_mecor.frames.source.foreign import to_polars
from polars_mecor.studies import AssumedAccuracy, AssumedModel, AssumedVariance, InOrder, Study

LONG_LIST = 20
OTHER_ARM = np.array([[1, 0, 1, 0], [0, 1, 0, 1], [0, 0, -1, 0], [0, 0, 0, -1]])
"""Restates an error model that names the first arm as one that names the second."""


def place(
    prone: ErrorProne, resolved: ResolvedStudy, design: Design, names: Sequence[str]
) -> tuple[ErrorProne, pl.DataFrame | None]:
    """With the study's assumptions, and the leading columns that a grid of them adds. An assumed model has `names`."""
    study, vector, substitute = resolved.study, design.vector, prone.substitute
    if isinstance(study, AssumedModel):
        names, first_arm = _arm_as_named(study, names, design) if study.differential is not None else (names, False)
        coef, vcov, labels = coefficients(study, names, substitute)
        if first_arm:
            coef, vcov = coef @ OTHER_ARM.T, None if vcov is None else OTHER_ARM @ vcov @ OTHER_ARM.T
        return replace(prone, coef=coef, vcov=vcov), None if labels is None else labels.to_frame()
    if isinstance(study, AssumedAccuracy):
        return _accuracy(prone, resolved, design)
    if not isinstance(study, AssumedVariance):
        return prone, None
    assert isinstance(resolved.substitute, Number)
    keyword = "variance" if study.reliability is None else "reliability"
    if resolved.by_row:
        root = vector.derive(pl.col(resolved.by_row[keyword].field).sqrt())
        prone, grid = replace(prone, row_sd=vector.entry(root, centred=False)), None
    else:
        assumed, grid = scenarios(getattr(study, keyword), keyword, substitute)
        prone = replace(prone, variance=assumed) if keyword == "variance" else replace(prone, reliability=assumed)
    if resolved.by_row or (assumed != (keyword == "reliability")).any():
        vector.watch(Watch(substitute, resolved.substitute.field, False, "measure"))
    return prone, grid


def _accuracy(prone: ErrorProne, resolved: ResolvedStudy, design: Design) -> tuple[ErrorProne, pl.DataFrame | None]:
    """Two lists give every pair."""
    found: dict[str, Any] = {
        keyword: design.vector.entry(number.field, centred=False) for keyword, number in resolved.by_row.items()
    }
    grid: pl.DataFrame | None = None
    for keyword in [each for each in ("sensitivity", "specificity") if each not in found]:
        found[keyword], own = scenarios(getattr(resolved.study, keyword), keyword, prone.substitute)
        if not ((found[keyword] > 0) & (found[keyword] <= 1)).all():
            raise MecorError(f"The {keyword} of {prone.substitute!r} must be above 0 and at most 1, as 0.9 for 90%.")
        if own is not None:
            grid = own if grid is None else grid.join(own, how="cross", maintain_order="left_right")
    found |= {} if grid is None else {column.name: column.to_numpy() for column in grid}
    return replace(prone, **found), grid


def one_grid(grids: Sequence[pl.DataFrame | None], studies: Sequence[ErrorProne]) -> pl.DataFrame | None:
    names = [study.name for grid, study in zip(grids, studies, strict=True) if grid is not None]
    if len(names) > 1:
        raise MecorError(
            f"Only one study can have a grid of assumptions, and {listed(names)} do. Loop over the others."
        )
    return next((grid for grid in grids if grid is not None), None)


def check_not_by_row(resolved: ResolvedStudy, rows: int | None) -> Iterator[Caution]:
    """A column's values, passed for its name, would be a grid with a point for each row."""
    for keyword in ("variance", "reliability", "sensitivity", "specificity"):
        given = getattr(resolved.study, keyword, None)
        if given is None or isinstance(given, str | pl.Expr) or np.ndim(given) != 1:
            continue
        steps, series = np.diff(np.array(given, dtype=float)), type(given).__name__ == "Series"
        message = (
            f"The {keyword} of {resolved.name!r} is {len(given):,} values, which makes a sensitivity analysis with a "
            "fit for each. If they are each row's own, pass the name of their column, and not the values."
        )
        if series and len(given) == rows:
            raise MecorError(message)
        in_order = (steps > 0).all() or (steps < 0).all()
        if len(given) > LONG_LIST and not in_order and (series or len(given) == rows):
            yield Caution.of(SuspectDataWarning, message)


def error_model_names(prone: ErrorProne, resolved: Resolved) -> list[str]:
    """Those of an assumed model of the outcome's error."""
    arm = [resolved.samples[0].predictors[0][0].name] if resolved.differential else []
    return ["Intercept", prone.substitute, *arm, *(f"{prone.substitute}:{name}" for name in arm)]


def _arm_as_named(study: AssumedModel, names: Sequence[str], design: Design) -> tuple[Sequence[str], bool]:
    """A differential model may name either level of the arm. Give the names that it uses, and if that is the first."""
    coef: Any = study.coef
    given = coef.collect_schema() if hasattr(coef, "collect_schema") else coef.keys() if hasattr(coef, "keys") else ()
    arm = next(iter(design.coded))
    levels = design.learned.levels[arm].values if isinstance(arm, Label) else (0, 1, False, True)
    for place, level in enumerate(levels):
        if f"{arm.name}[{level}]" in given:
            return [*names[:2], *(f"{name}[{level}]" for name in names[2:])], place % 2 == 0
    return names, False


def _finite(values: Any, what: str) -> Array:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not array.size or not np.isfinite(array).all():
        raise MecorError(f"{what} must be given as finite numbers, with none missing.")
    return array


def scenarios(given: Any, keyword: str, substitute: str) -> tuple[Array, pl.DataFrame | None]:
    """A number, and the leading column that a list of them adds."""
    is_grid = isinstance(given, Iterable) and not isinstance(given, str) and getattr(given, "ndim", 1) > 0
    array = np.ravel(_finite(list(given) if is_grid else given, f"The {keyword} of {substitute!r}"))
    return array, pl.DataFrame({keyword: array}) if is_grid else None


def _match(given: Sequence[str], wanted: Sequence[str], what: str) -> list[int]:
    lacking, unknown = [name for name in wanted if name not in given], [name for name in given if name not in wanted]
    if lacking or unknown or len(given) != len(wanted):
        faults = [f"lacks {listed(lacking)}"] * bool(lacking) + [f"has the unknown {listed(unknown)}"] * bool(unknown)
        raise MecorError(
            f"{what} {' and '.join(faults) or 'repeats a name'}. It needs exactly these names: {listed(wanted, 30)}."
        )
    return [given.index(name) for name in wanted]


def coefficients(
    study: AssumedModel, names: Sequence[str], substitute: str
) -> tuple[Array, Array | None, pl.Series | None]:
    """The coefficients and their covariance in the order of `names`, and the leading column that a frame adds."""
    coef: Any = study.coef
    what, labels = f"The coef of {substitute!r}", None
    if hasattr(coef, "collect_schema") or hasattr(coef, "columns"):
        frame = to_polars(coef).lazy().collect()
        own = "scenario" in frame.columns and "scenario" not in names
        labels = frame["scenario"] if own else pl.Series("scenario", range(frame.height), pl.Int64)
        frame = frame.drop("scenario") if own else frame
        given, rows = frame.columns, frame.rows()
    elif isinstance(coef, InOrder) and len(coef) == len(names):
        given, rows = list(dict.fromkeys(["Intercept", substitute, *names])), [tuple(coef)]
    elif hasattr(coef, "keys"):
        given = list(coef.keys())
        rows = [tuple(coef[name] for name in given)]
    else:
        raise MecorError(
            f"{what} is matched by name, never by position. Pass a dict with the keys {listed(names, 30)}."
        )
    order = _match(given, names, what)
    values = _finite(rows, what)
    if values.ndim != 2:
        raise MecorError(f"{what} needs one number for each name. For a sensitivity analysis, pass a DataFrame.")
    vcov = None if study.vcov is None else _covariance(study.vcov, given, names, f"The vcov of {substitute!r}")
    return values[:, order], vcov, labels


def _covariance(vcov: Any, given: list[str], names: Sequence[str], what: str) -> Array:
    rows = columns = given
    if isinstance(vcov, Mapping) and all(isinstance(row, Mapping) for row in vcov.values()):
        rows = columns = list(vcov)
        for row in vcov.values():
            _match(list(row), columns, f"A row of {what[0].lower()}{what[1:]}")
        vcov = [[row[name] for name in columns] for row in vcov.values()]
    elif isinstance(vcov, pl.DataFrame):
        named = "term" in vcov.columns and vcov["term"].dtype == pl.String
        columns = [name for name in vcov.columns if not (named and name == "term")]
        rows, vcov = vcov["term"].to_list() if named else columns, vcov.select(columns).rows()
    elif hasattr(vcov, "columns"):
        columns = list(vcov.columns)
        rows = list(vcov.index) if all(isinstance(name, str) for name in vcov.index) else columns
    matrix = _finite(vcov, what)
    order = _match(rows, names, what), _match(columns, names, what)
    if matrix.shape != (len(names), len(names)):
        raise MecorError(f"{what} must be a square matrix, with a row and a column for each of {listed(given, 30)}.")
    matrix = matrix[np.ix_(*order)]
    _check_covariance(
        matrix, f"{what} is not a covariance matrix: it must be symmetric, and give no combination a negative variance."
    )
    return (matrix + matrix.T) / 2


def _check_covariance(matrix: Array, message: str) -> None:
    """Allow for the rounding of a published table."""
    root, size = matrix_root(matrix), np.sqrt(abs(np.diag(matrix)))
    if (abs(root @ root.T - matrix) > 1e-3 * np.outer(size, size)).any():
        raise MecorError(message)


def correlations(studies: Sequence[Study], resolved: Sequence[ErrorProne]) -> dict[tuple[int, int], float]:
    """The stated correlations between errors, by the entries of the two substitutes."""
    entries = {each.substitute: each.entry for each in resolved if each.kind == "AssumedVariance"}
    stated: dict[tuple[int, int], float] = {}
    for study, own in zip(studies, resolved, strict=True):
        given = study.correlation if isinstance(study, AssumedVariance) else None
        others = [name for name in entries if name != own.substitute]
        if given is not None and not (isinstance(given, Mapping) and set(given) <= set(others)):
            raise MecorError(
                f"The correlation of {own.substitute!r} must be a dict whose keys are the substitutes of other "
                f"AssumedVariance predictors ({listed(others) or 'there are none'}), and is {given!r}."
            )
        for name, value in (given or {}).items():
            first, second = sorted((own.entry, entries[name]))
            if (
                not isinstance(value, Real)
                or not abs(float(value)) <= 1
                or stated.setdefault((first, second), float(value)) != value
            ):
                raise MecorError(
                    f"The errors of {own.substitute!r} and {name!r} need one correlation, between −1 and 1."
                )
    if stated:
        matrix = np.eye(max(entries.values()) + 1)
        for (first, second), value in stated.items():
            matrix[first, second] = matrix[second, first] = value
        _check_covariance(
            matrix, f"The correlations between the errors of {listed(entries)} can't all hold. Make them smaller."
        )
    return stated
