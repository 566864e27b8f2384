"""The object that `fit(method="shares")` returns."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.options import Inference
from polars_mecor.results.fit import Fit
from polars_mecor.results.plots.shares import plot_shares
from polars_mecor.results.shares.summary import summary
from polars_mecor.results.shares.tables import ShareTables
from polars_mecor.results.tables import plain

if TYPE_CHECKING:
    import altair


class SharesFit(Fit):
    """Corrected shares, made by `fit`. It has `tidy`, `naive`, `glance`, `warnings`, `summary` and `plot`."""

    def __init__(self, shares: ShareTables) -> None:
        self._shares = shares

    @property
    def _tables(self) -> NoReturn:  # type: ignore[override]
        """Refuse every other method of `Fit`, since each starts from the tables of a regression."""
        raise MecorError(
            "A fit of shares is not a regression, and has only tidy(), naive(), glance(), warnings(), summary() and "
            "plot(). For the rest, such as a contrast between groups, fit one class as a yes or no with "
            "method='debias'."
        )

    def tidy(self, inference: Inference | None = None) -> pl.DataFrame:
        """The corrected shares, as `shares` returns them."""
        if inference not in (None, "sandwich"):
            raise MecorError(f"Shares have one kind of interval, so inference={inference!r} can't be given.")
        return self._shares.tidy()

    def naive(self) -> pl.DataFrame:
        """The shares that the substitute shows, on the same rows."""
        return self._shares.naive()

    def glance(self) -> pl.DataFrame:
        """One row of counts for each group. `share_unseen` is the part of it in levels with no validated row."""
        return self._shares.glance()

    def warnings(self) -> pl.DataFrame:
        """Everything that this fit warned of, with a row for each group concerned."""
        return self._shares.warnings()

    def summary(self) -> str:
        """The corrected and naive shares, what they assume, and any warnings. In a notebook it is HTML."""
        return summary(self._shares)

    def plot(
        self,
        kind: str | None = None,
        *,
        data: Any = None,
        terms: str | Sequence[str] | None = None,
        n_validated: int | Iterable[int] | None = None,
        values: Iterable[float] | None = None,
        reference: float | None = None,
    ) -> "altair.TopLevelMixin":
        """An Altair chart of the naive and corrected shares of all classes, or of `terms`. A date is a time axis."""
        if kind not in (None, "estimates") or any(each is not None for each in (data, n_validated, values, reference)):
            raise MecorError("A fit of shares has one chart, 'estimates', which takes only terms=.")
        return plot_shares(self._shares, terms)

    def __repr__(self) -> str:
        return f"Fit(method='shares')\n{plain(self.tidy())}"

    def _repr_html_(self) -> str:
        return summary(self._shares)._repr_html_()
