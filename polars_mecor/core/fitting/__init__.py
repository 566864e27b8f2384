"""Three ways to fit a family to a sample: from cross-products, by passes over the rows, or on rows in memory."""

from polars_mecor.core.families.family import Family
from polars_mecor.core.families.glm import Glm
from polars_mecor.core.fitting.held import HeldFitter
from polars_mecor.core.fitting.least_squares import LeastSquaresFitter
from polars_mecor.core.fitting.streamed import StreamedFitter
from polars_mecor.core.model import Model
from polars_mecor.core.scan.held import HeldSample
from polars_mecor.core.scan.sample import Sample
from polars_mecor.core.stages.inputs import Fitter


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
