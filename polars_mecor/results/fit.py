"""The object that `fit` returns."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, overload

import polars as pl

from polars_mecor.cautions import Caution
from polars_mecor.errors import MecorError, listed
from polars_mecor.frames.source.partitions import Partitions
from polars_mecor.frames.source.running import reading
from polars_mecor.frames.source.table import Table
from polars_mecor.numerics.arrays import Array
from polars_mecor.options import Inference
from polars_mecor.results import error_models, plots, subset
from polars_mecor.results.augment import augment
from polars_mecor.results.cautions import as_frame
from polars_mecor.results.contrast import contrast
from polars_mecor.results.curve import curve
from polars_mecor.results.effects import effects
from polars_mecor.results.predict import predict
from polars_mecor.results.shares import ShareTables
from polars_mecor.results.summary import summary
from polars_mecor.results.tables import Tables, plain
from polars_mecor.results.wald import wald_test
from polars_mecor.studies import Columns

if TYPE_CHECKING:
    import altair


def _added(add: Callable[[Tables, Table], pl.LazyFrame], tables: Tables, frame: Any) -> Any:
    """Add columns to a frame, or to each partition. The result is lazy unless the frame was in memory."""
    if isinstance(frame, Partitions):
        return Partitions((_added(add, tables, each) for each in frame.frames), frame.executor)
    table = Table(frame)
    result = add(tables, table)
    with reading():
        return result if table.eager is None else result.collect()


class Fit:
    """A corrected model, made by `fit`.

    It keeps no rows. It can be pickled to pass it between processes that run the same version of this package; to store
    a result, write its frames. With `by=` or a sensitivity grid, every frame is led by their keys.

    A fit of shares has only `tidy`, `naive`, `glance`, `warnings`, `summary` and `plot`.
    """

    def __init__(self, tables: Tables | ShareTables, dropped: Array, cautions: Sequence[Caution]) -> None:
        self._results, self._dropped, self._cautions = tables, dropped, tuple(cautions)

    @property
    def _tables(self) -> Tables:
        """The results, for the methods that need a regression."""
        if isinstance(self._results, ShareTables):
            raise MecorError(
                "A fit of shares is not a regression, and has only tidy(), naive(), glance(), warnings(), summary() "
                "and plot(). For the rest, such as a contrast between groups, fit one class as a yes or no with "
                "method='debias'."
            )
        return self._results

    def _chosen(self, inference: Inference | None) -> str:
        """Check that the fit has a kind of inference, and give its first kind if none is named."""
        kinds = self._results.options.inference
        if inference is not None and inference not in kinds:
            if isinstance(self._results, ShareTables):
                raise MecorError(f"Shares have one kind of interval, so inference={inference!r} can't be given.")
            raise MecorError(
                f"This fit has inference {listed(kinds)}, and not {inference!r}. Add it to inference= in fit()."
            )
        return inference or kinds[0]

    def tidy(self, inference: Inference | None = None) -> pl.DataFrame:
        """The corrected coefficients, as the verbs return them, under the fit's first kind of inference or another."""
        return self._results.tidy(self._chosen(inference))

    def naive(self) -> pl.DataFrame:
        """The uncorrected coefficients, on the same rows."""
        return self._results.naive()

    def vcov(self, inference: Inference | None = None) -> pl.DataFrame:
        """The covariance of the corrected coefficients: a column `term`, and one for each term. Never exponentiated."""
        return self._tables.vcov(self._chosen(inference))

    def contrast(
        self,
        weights: Mapping[str, float] | Mapping[str, Mapping[str, float]] | pl.DataFrame,
        *,
        by: str | None = None,
        inference: Inference | None = None,
        exponentiate: bool | None = None,
    ) -> pl.DataFrame:
        """Linear combinations of the coefficients, with the columns of `tidy()`.

        Args:
            weights: By term, as `{"x": 1, "x:sex[M]": 1}` for the slope in men, or `{"x": 10}` for ten units. For
                several, a mapping from a label to each, or a frame with a column for each term and labels in `term`.
            by: A category, or a yes or no, that is in an interaction with those terms. The contrast is then given in
                each of its levels, so `contrast({"x": 10}, by="site")` is the effect of ten units at each site. Any
                other modifier stays at its reference level, or at 0.
            inference: One of the fit's kinds, by default its first.
            exponentiate: Give ratios. By default, as the fit does.
        """
        return contrast(self._tables, weights, self._chosen(inference), exponentiate, by)

    def wald_test(self, terms: str | Sequence[str], *, inference: Inference | None = None) -> pl.DataFrame:
        """Test that several corrected coefficients are all 0, and give `term`, `statistic`, `df` and `p_value`.

        The statistic is Wald's χ². Its p-value allows for a covariance that rests on few rows or clusters.

        Args:
            terms: A category, a curve or an interaction, such as `"site"` or `"x:site"`, which stands for all its own
                terms. Or a list of such names and of single terms, to be tested together: `["x", "x:site"]` tests
                that x has no effect at any site.
            inference: One of the fit's kinds, by default its first.
        """
        return wald_test(self._tables, terms, self._chosen(inference))

    def curve(self, values: float | Iterable[float] | None = None, *, reference: float | None = None) -> pl.DataFrame:
        """The effect of the error-prone covariate at each true `value`, against the `reference`.

        It has the columns of `tidy()`, as ratios if the fit gives ratios. `naive_estimate` is the uncorrected curve at
        the same readings of the substitute. The term may be straight, or a formula's `ns`, `bs` or `poly` of a study.
        Values beyond those in the data bring a warning.

        Args:
            values: On the scale of the true value. By default they span the middle 95% of the calibrated values or,
                for `debias`, of the validated ones.
            reference: The value at which the effect is none. By default it is the median of those.
        """
        return curve(self._tables, values, reference)

    @overload
    def predict(self, frame: pl.LazyFrame) -> pl.LazyFrame: ...
    @overload
    def predict(self, frame: pl.DataFrame) -> pl.DataFrame: ...
    @overload
    def predict(self, frame: Any) -> Any: ...
    def predict(self, frame: Any) -> Any:
        """Add `estimate`, `std_error`, `conf_low` and `conf_high`, for the outcome's mean at each row's true values.

        The frame needs the model's other predictors, any offset and keys of `by=`, and each error-prone covariate's
        true value, under its name in `tidy()`. That is `x` for the terms `ns(x)[1]` and so on. The interval is for the
        mean, and not for one outcome. It is made on the scale of the link, so a chance stays between 0 and 1.

        A lazy frame stays lazy, and `Partitions` stay so. The figures are null where a value is missing, or where a
        level or group is new. In a logistic or Poisson model the intercept is only approximate with `simex`, with a
        method of `regcal` that was named, and with `AssumedModel`.
        """
        return _added(predict, self._tables, frame)

    def effects(
        self,
        data: Any,
        at: str | Mapping[str, Any],
        *,
        compare: Literal["difference", "ratio", "odds ratio"] | None = None,
        by: Columns | None = None,
    ) -> pl.DataFrame:
        """Effects on the outcome's own scale, averaged over the rows of `data` with the fit's weights and clusters.

        The result has a column for each variable that is set, and those of `tidy()`. An error-prone predictor that is
        not set is averaged over its true values, and for that `data` must be the rows that were fitted.

        Args:
            data: Any frame that `fit` takes. A lazy one is streamed, once.
            at: True values or levels, as in `{"sbp": [120, 160]}`, for the mean or risk if everyone had each. Several
                variables are crossed. A name alone gives the average slope or, for a category or a yes or no, each
                level's difference from the first.
            compare: Set each later value against the first. A ratio's standard error is that of its logarithm.
            by: Average within each group of these columns, with the same coefficients for all.
        """
        return effects(self._tables, self._cautions, Table(data), at, compare, by)

    def subset(self) -> pl.DataFrame:
        """For `debias`: the fit to the validated rows by themselves, with the sandwich's standard errors.

        `n_equivalent` is how many validated rows would by themselves be as precise for a term as the corrected fit.
        """
        return subset.alone(self._tables)

    def agreement(self) -> pl.DataFrame:
        """For `debias`: each validated category or yes-or-no against its substitute, as a long table.

        `n_rows` counts validated rows, and `share` is of the `true_level`, weighted to stand for all rows. A
        probability is cut at one half.
        """
        return subset.agreement(self._tables)

    def precision(self, n_validated: int | Iterable[int] | None = None) -> pl.DataFrame:
        """For `debias`: each term's `std_error` to expect if so many of the same rows were validated in the same way.

        Args:
            n_validated: The subset's sizes, counting the rows that it has now; under `by=`, in each group. By default
                from half to 16 times its size.
        """
        return subset.precision(self._tables, n_validated)

    def warnings(self) -> pl.DataFrame:
        """Everything that this fit warned of, as data, whatever filters were set on Python's warnings.

        After any keys come `category`, which is the name of the warning's class, and `message`. Each group or point of
        a grid that a warning concerns has a row, with its own reason and figures. A warning about the data as a whole
        has a row for every one. With no warnings, the frame has no rows.
        """
        return as_frame(self._cautions, self._results)

    def glance(self) -> pl.DataFrame:
        """One row of counts and diagnostics. Of several error-prone variables it describes the weakest.

        For shares, `share_unseen` is the part of the group whose labels have no validated row.
        """
        if isinstance(self._results, ShareTables):
            return self._results.glance()
        return error_models.glance(self._tables, self._dropped)

    def diagnostics(self) -> pl.DataFrame:
        """For each error-prone variable (or arm): the figures of `glance`, and the tests of the assumptions."""
        return error_models.diagnostics(self._tables)

    def error_model(self) -> pl.DataFrame:
        """The calibration of each true covariate, or the outcome's error model, of the variable in `response`.

        For `debias` it only describes the validated rows, as do `matrix`, `augment` and the attenuation factor.
        """
        return error_models.error_model(self._tables)

    def matrix(self) -> pl.DataFrame:
        """The calibration matrix Λ, with β* = β Λ; or for an outcome Θ, with (β*, 1) = (β, 1) Θ."""
        return error_models.matrix(self._tables)

    def draws(self) -> pl.DataFrame:
        """The bootstrap estimates: a column `draw`, and one for each term. A draw that failed is null."""
        return self._tables.draws()

    def extrapolation(self) -> pl.DataFrame:
        """SIMEX's curve: for each `term` and `lambda`, the `estimate` with that extra error, and the `fitted` one."""
        return error_models.extrapolation(self._tables)

    @overload
    def augment(self, frame: pl.LazyFrame) -> pl.LazyFrame: ...
    @overload
    def augment(self, frame: pl.DataFrame) -> pl.DataFrame: ...
    @overload
    def augment(self, frame: Any) -> Any: ...
    def augment(self, frame: Any) -> Any:
        """Add `<name>_calibrated` for each error-prone variable: for a covariate, the best guess at its true value.

        It uses a row's own error variance, and all its `Replicates`, even where the estimate does not. For an outcome
        it is no best guess: it is the substitute with its systematic error removed, which is right on average and keeps
        all its noise.

        A lazy frame stays lazy, and `Partitions` stay so. The value is null where a predictor is missing, or where a
        level, stratum or group is new, of which an eager frame gets a warning. A later regression on these values
        does not allow for their uncertainty.
        """
        error_models.require_calibration(self._tables)
        return _added(augment, self._tables, frame)

    def summary(self) -> str:
        """The corrected and uncorrected tables, every kind of interval, and diagnostics. In a notebook it is HTML."""
        return summary(self._results, self.glance(), self._cautions)

    def plot(
        self,
        kind: Literal["estimates", "curve", "sensitivity", "simex", "bootstrap", "calibration", "precision"]
        | None = None,
        *,
        data: Any = None,
        terms: str | Sequence[str] | None = None,
        n_validated: int | Iterable[int] | None = None,
        values: Iterable[float] | None = None,
        reference: float | None = None,
        per: Mapping[str, float] | None = None,
        by: str | None = None,
        title: str | None = None,
        x_title: str | None = None,
        y_title: str | None = None,
    ) -> "altair.TopLevelMixin":
        """An Altair chart. It needs the `plot` extra.

        `"estimates"` is a forest, or a trend if a key of the fit's `by=` is a time. Many groups are put in order of
        their estimates. The other kinds have panels for the first twelve groups.

        Args:
            kind: By default `"calibration"` if `data` is given, `"precision"` if `n_validated` is, `"curve"` for a
                model that has one, `"sensitivity"` for a grid, `"simex"` for SIMEX, and else `"estimates"`.
            data: For `"calibration"`, the frame that holds the reference or replicates.
            terms: The terms to show. By default the error-prone ones, or for `"estimates"` all slopes if they are few.
            n_validated: For `"precision"`, as in `precision`.
            values: For `"curve"`, as in `curve`.
            reference: For `"curve"`, as in `curve`.
            per: The amount of a variable that its slopes are for, as in `{"sbp": 10}`.
            by: A category in an interaction, for a forest of the slope in each of its levels, as in `contrast`.
            title: A heading for the chart.
            x_title: The horizontal axis's title, in place of ours.
            y_title: The vertical axis's.
        """
        return plots.plot(
            self._results,
            kind,
            {"title": title, "x": x_title, "y": y_title},
            data=data,
            terms=terms,
            n_validated=n_validated,
            values=values,
            reference=reference,
            per=per,
            by=by,
        )

    def __repr__(self) -> str:
        options = self._results.options
        call = f"method={options.method!r}"
        if isinstance(self._results, Tables):
            call += f", family={options.family!r}, inference={list(options.inference)}"
        return f"Fit({call})\n{plain(self.tidy())}"

    def _repr_html_(self) -> str:
        return summary(self._results, self.glance(), self._cautions)._repr_html_()
