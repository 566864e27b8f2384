"""Three ways to fit a family to a sample: from cross-products, by passes over the rows, or on rows in memory."""

from polars_mecor.families.family import Family
from polars_mecor.families.glm import Glm
from polars_mecor.fitting.held import HeldFitter
from polars_mecor.fitting.inputs import Fitter
from polars_mecor.fitting.least_squares import LeastSquaresFitter
from polars_mecor.fitting.streamed import StreamedFitter
from polars_mecor.rows.held import HeldSample
from polars_mecor.rows.model import Model
from polars_mecor.rows.sample import Sample


def holds_rows(family: Family, *, simulated: bool) -> bool:
    """Say whether a fit needs all its rows in memory: for a likelihood that links them, or to add noise to them."""
    return not family.linear and (simulated or not isinstance(family, Glm))


def choose_fitter(family: Family, model: Model, sample: Sample, *, simulated: bool, resampled: bool) -> Fitter:
    """Choose the cheapest fitter that can serve a family."""
    if holds_rows(family, simulated=simulated):
        # Rows that will get random numbers are put in an order that depends on their values alone.
        return HeldFitter(HeldSample.gather(sample, model, canonical=simulated or resampled))
    assert isinstance(family, Glm)
    return LeastSquaresFitter(family, sample) if family.linear else StreamedFitter(family, sample)
