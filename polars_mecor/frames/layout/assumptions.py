"""Check assumed variances, accuracies and error models, and turn them into arrays.

A list of assumed values makes a sensitivity analysis. Each point of its grid is a *scenario*, and is a row of those
arrays.
"""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from polars_mecor.cautions import Caution
from polars_mecor.errors import MecorError, SuspectDataWarning, listed
from polars_mecor.frames.layout.design import Design
from polars_mecor.frames.layout.query import Watch
from polars_mecor.frames.naming import as_our_terms
from polars_mecor.frames.resolve.fields import Label, Number
from polars_mecor.frames.resolve.studies import ResolvedStudy
from polars_mecor.frames.resolved import Resolved
from polars_mecor.frames.source.foreign import to_polars
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import matrix_root
from polars_mecor.options import MOST_POINTS, at_most
from polars_mecor.rows.model import ErrorProne
from polars_mecor.studies import AssumedAccuracy, AssumedModel, AssumedVariance, InOrder, Study

LONGEST_UNORDERED_GRID = 20
"""An unordered list of assumed values that is longer than this may be a column that was passed by mistake."""
OTHER_ARM = np.array([[1, 0, 1, 0], [0, 1, 0, 1], [0, 0, -1, 0], [0, 0, 0, -1]])
"""The matrix that restates an error model that names the first arm as one that names the second."""


def place(
    prone: ErrorProne, resolved: ResolvedStudy, design: Design, names: Sequence[str]
) -> tuple[ErrorProne, pl.DataFrame | None]:
    """Add whatever a study assumes to its description, and give the grid of scenarios if it has several.

    The grid has the columns that lead the results. `names` are the coefficients that an assumed model must have.
    """
    study = resolved.study
    if isinstance(study, AssumedModel):
        return _model(prone, study, design, names)
    if isinstance(study, AssumedAccuracy):
        n_yes, n_no = (None if count is None else int(count) for count in (study.n_yes, study.n_no))
        return _accuracy(replace(prone, accuracy_counts=(n_yes, n_no)), resolved, design)
    if isinstance(study, AssumedVariance):
        return _variance(prone, study, resolved, design)
    return prone, None


def _model(
    prone: ErrorProne, study: AssumedModel, design: Design, names: Sequence[str]
) -> tuple[ErrorProne, pl.DataFrame | None]:
    """Add an assumed model's coefficients and their covariance. A frame of coefficients gives a grid."""
    names_first_arm = False
    if study.differential is not None:
        names, names_first_arm = _arm_as_named(study, names, design)
    coef, vcov, labels = coefficients(study, names, prone.substitute)
    if names_first_arm:
        coef = coef @ OTHER_ARM.T
        vcov = None if vcov is None else OTHER_ARM @ vcov @ OTHER_ARM.T
    return replace(prone, coef=coef, vcov=vcov), None if labels is None else labels.to_frame()


def _variance(
    prone: ErrorProne, study: AssumedVariance, resolved: ResolvedStudy, design: Design
) -> tuple[ErrorProne, pl.DataFrame | None]:
    """Add an assumed error variance, which may be each row's own, or an assumed reliability. A list gives a grid."""
    assert isinstance(resolved.substitute, Number)
    if resolved.by_row:
        sd = design.derive(pl.col(resolved.by_row["variance"].field).sqrt())
        prone = replace(prone, row_sd=design.entry(sd, centred=False))
        grid, has_error = None, True
    elif study.reliability is None:
        variance, grid = scenarios(study.variance, "variance", prone.substitute)
        prone = replace(prone, variance=variance)
        has_error = bool((variance != 0).any())
    else:
        reliability, grid = scenarios(study.reliability, "reliability", prone.substitute)
        prone = replace(prone, reliability=reliability)
        has_error = bool((reliability != 1).any())
    if has_error:
        design.watch(Watch(prone.substitute, resolved.substitute.field, required=False, role="measure"))
    return prone, grid


def _accuracy(prone: ErrorProne, resolved: ResolvedStudy, design: Design) -> tuple[ErrorProne, pl.DataFrame | None]:
    """Add an assumed sensitivity and specificity, each a column, a number or a list. Two lists give every pair."""
    assumed: dict[str, Any] = {
        keyword: design.entry(number.field, centred=False) for keyword, number in resolved.by_row.items()
    }
    grid: pl.DataFrame | None = None
    for keyword in [each for each in ("sensitivity", "specificity") if each not in assumed]:
        assumed[keyword], points = scenarios(getattr(resolved.study, keyword), keyword, prone.substitute)
        if not ((assumed[keyword] > 0) & (assumed[keyword] <= 1)).all():
            raise MecorError(f"The {keyword} of {prone.substitute!r} must be above 0 and at most 1, as 0.9 for 90%.")
        if points is not None:
            _check_points(points.height * (1 if grid is None else grid.height), prone.substitute)
            grid = points if grid is None else grid.join(points, how="cross", maintain_order="left_right")
    if grid is not None:
        assumed |= {column.name: column.to_numpy() for column in grid}
    return replace(prone, **assumed), grid


def _check_points(n_points: int, substitute: str) -> None:
    """Refuse a grid with too many points."""
    if n_points > MOST_POINTS:
        raise MecorError(
            f"The grid of assumptions about {substitute!r} may have {MOST_POINTS:,} points at most. Use fewer values. "
            "Two lists give a point for every pair."
        )


def one_grid(grids: Sequence[pl.DataFrame | None], studies: Sequence[ErrorProne]) -> pl.DataFrame | None:
    """Give the one grid of scenarios among the studies, if there is any. Refuse more than one."""
    names = [study.name for grid, study in zip(grids, studies, strict=True) if grid is not None]
    if len(names) > 1:
        raise MecorError(
            f"Only one study can have a grid of assumptions, and {listed(names)} do. Loop over the others."
        )
    return next((grid for grid in grids if grid is not None), None)


def check_not_by_row(resolved: ResolvedStudy, rows: int | None) -> Iterator[Caution]:
    """Refuse, or warn of, a list of assumed values that looks like a column of the data.

    A column's values, passed in place of its name, would be a grid with a point for each of the `rows`.
    """
    for keyword in ("variance", "reliability", "sensitivity", "specificity"):
        given = getattr(resolved.study, keyword, None)
        if given is None or isinstance(given, str | pl.Expr) or np.ndim(given) != 1:
            continue
        steps = np.diff(np.array(given, dtype=float))
        is_series = type(given).__name__ == "Series"  # Of Polars or of pandas.
        message = (
            f"The {keyword} of {resolved.name!r} is {len(given):,} values, which makes a sensitivity analysis with a "
            "fit for each. If they are each row's own, pass the name of their column, and not the values."
        )
        if is_series and len(given) == rows:
            raise MecorError(message)
        in_order = (steps > 0).all() or (steps < 0).all()
        if len(given) > LONGEST_UNORDERED_GRID and not in_order and (is_series or len(given) == rows):
            yield Caution.of(SuspectDataWarning, message)


def error_model_names(prone: ErrorProne, resolved: Resolved) -> list[str]:
    """Name the coefficients that an assumed model of the outcome's error must have."""
    arm = [resolved.samples[0].predictors[0][0].name] if resolved.differential else []
    return ["Intercept", prone.substitute, *arm, *(f"{prone.substitute}:{name}" for name in arm)]


def _arm_as_named(study: AssumedModel, names: Sequence[str], design: Design) -> tuple[Sequence[str], bool]:
    """Give the names that a differential model uses for its coefficients, and whether they name the first arm.

    It may name either level of the arm, as in `arm[placebo]`, or neither.
    """
    given = _names_in(study.coef)
    arm = next(iter(design.coded))
    levels = design.sample.levels[arm].values if isinstance(arm, Label) else (0, 1, False, True)
    for place, level in enumerate(levels):
        if f"{arm.name}[{level}]" in given:
            return [*names[:2], *(f"{name}[{level}]" for name in names[2:])], place % 2 == 0
    return names, False


def _names_in(coef: Any) -> Container[str]:
    """Give the names in a frame or a mapping of coefficients. Anything else has none."""
    if hasattr(coef, "collect_schema"):
        return coef.collect_schema()
    return coef.keys() if hasattr(coef, "keys") else ()


def _finite(values: Any, what: str) -> Array:
    """Convert some values to an array of finite numbers, or refuse them. `what` starts the message."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not array.size or not np.isfinite(array).all():
        raise MecorError(f"{what} must be given as finite numbers, with none missing.")
    return array


def scenarios(given: Any, keyword: str, substitute: str) -> tuple[Array, pl.DataFrame | None]:
    """Give an assumed value for each scenario. If they came as a list, also give them as a grid."""
    is_grid = isinstance(given, Iterable) and not isinstance(given, str) and getattr(given, "ndim", 1) > 0
    what = f"The {keyword} of {substitute!r}"
    remedy = "Use fewer or, if they are each row's own, pass the name of their column, and not the values."
    array = np.ravel(_finite(at_most(given, MOST_POINTS, what, remedy) if is_grid else given, what))
    _check_points(len(array), substitute)
    return array, pl.DataFrame({keyword: array}) if is_grid else None


def _match(given: Sequence[str], wanted: Sequence[str], what: str) -> list[int]:
    """Find the place of each `wanted` name among those `given`, which must be the same names in any order."""
    given, faults = as_our_terms(given, wanted), []
    if lacking := [name for name in wanted if name not in given]:
        faults.append(f"lacks {listed(lacking)}")
    if unknown := [name for name in given if name not in wanted]:
        faults.append(f"has the unknown {listed(unknown)}")
    if faults or len(given) != len(wanted):
        raise MecorError(
            f"{what} {' and '.join(faults) or 'repeats a name'}. It needs exactly these names: {listed(wanted, 30)}."
        )
    return [given.index(name) for name in wanted]


def coefficients(
    study: AssumedModel, names: Sequence[str], substitute: str
) -> tuple[Array, Array | None, pl.Series | None]:
    """Read an assumed model's coefficients and their covariance, in the order of `names`.

    Their shapes are (scenarios, names) and (names, names). If they came as a frame, the scenarios' labels come too.
    """
    coef: Any = study.coef
    what = f"The coef of {substitute!r}"
    labels = None
    if isinstance(coef, Real):  # The slope alone. The terms that rest on the other coefficients are withheld later.
        slope = np.array([[name == substitute for name in names]], float)
        vcov = None if study.vcov is None else _covariance([[study.vcov]], [substitute], [substitute], "vcov=")
        return slope * _finite(coef, what), None if vcov is None else slope.T @ vcov @ slope, None
    if hasattr(coef, "collect_schema") or hasattr(coef, "columns"):
        frame = to_polars(coef).lazy().head(MOST_POINTS + 1).collect()
        _check_points(frame.height, substitute)
        if "scenario" in frame.columns and "scenario" not in names:
            labels = frame["scenario"]
            frame = frame.drop("scenario")
        else:
            labels = pl.Series("scenario", range(frame.height), pl.Int64)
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
    """Read a covariance matrix from nested dicts, a frame or an array, and put it in the order of `names`.

    If it has no names of its own, it is in the order in which the coefficients were `given`.
    """
    rows = columns = given
    if isinstance(vcov, Mapping) and all(isinstance(row, Mapping) for row in vcov.values()):
        rows = columns = list(vcov)
        for row in vcov.values():
            _match(list(row), columns, f"A row of {what[0].lower()}{what[1:]}")
        vcov = [[row[name] for name in columns] for row in vcov.values()]
    elif isinstance(vcov, pl.DataFrame):
        named = "term" in vcov.columns and vcov["term"].dtype == pl.String
        columns = [name for name in vcov.columns if not (named and name == "term")]
        rows = vcov["term"].to_list() if named else columns
        vcov = vcov.select(columns).rows()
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
    """Refuse a matrix that is not symmetric and positive semidefinite.

    It may miss by 0.001 on the scale of correlations, which allows for the rounding of a published table.
    """
    root, sd = matrix_root(matrix), np.sqrt(abs(np.diag(matrix)))
    if (abs(root @ root.T - matrix) > 1e-3 * np.outer(sd, sd)).any():
        raise MecorError(message)


def correlations(studies: Sequence[Study], resolved: Sequence[ErrorProne]) -> dict[tuple[int, int], float]:
    """Check the stated correlations between errors, and give them by the positions in z of the two substitutes."""
    entries = {prone.substitute: prone.entry for prone in resolved if prone.kind == "AssumedVariance"}
    stated: dict[tuple[int, int], float] = {}
    for study, prone in zip(studies, resolved, strict=True):
        if not isinstance(study, AssumedVariance) or study.correlation is None:
            continue
        given = study.correlation
        others = [name for name in entries if name != prone.substitute]
        if not (isinstance(given, Mapping) and set(given) <= set(others)):
            raise MecorError(
                f"The correlation of {prone.substitute!r} must be a dict whose keys are the substitutes of other "
                f"AssumedVariance predictors ({listed(others) or 'there are none'}), and is {given!r}."
            )
        for name, value in given.items():
            first, second = sorted((prone.entry, entries[name]))
            in_range = isinstance(value, Real) and abs(float(value)) <= 1
            # Both studies may state it, and must then agree.
            if not in_range or stated.setdefault((first, second), float(value)) != value:
                raise MecorError(
                    f"The errors of {prone.substitute!r} and {name!r} need one correlation, between -1 and 1."
                )
    if stated:
        matrix = np.eye(max(entries.values()) + 1)
        for (first, second), value in stated.items():
            matrix[first, second] = matrix[second, first] = value
        _check_covariance(
            matrix, f"The correlations between the errors of {listed(entries)} can't all hold. Make them smaller."
        )
    return stated
