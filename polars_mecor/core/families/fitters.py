"""Choose how a family is fitted: from cross-products, by passes over the rows, or on rows in memory."""

from polars_mecor.core.families.family import Family
from polars_mecor.core.families.glm import StreamedFitter
from polars_mecor.core.families.held import HeldFitter
from polars_mecor.core.model import Model
from polars_mecor.core.scan.held import HeldSample
from polars_mecor.core.scan.sample import Sample
from polars_mecor.core.stages.inputs import Fitter, Inputs


def fitter(family: Family, model: Model, sample: Sample, *, simulated: bool, resampled: bool) -> Fitter | None:
    """None for least squares. Rows that get random numbers are held in an order that depends on their values alone."""
    if family.linear:
        return None
    if family.link is None or simulated:
        return HeldFitter(family, HeldSample.gather(sample, model, canonical=simulated or resampled))
    return StreamedFitter(family.link, sample)


def check_rows(inputs: Inputs) -> None:
    """Let a family that holds its rows look them over, before a calibration is blamed for their faults."""
    if isinstance(inputs.fitter, HeldFitter) and inputs.fitter.family.check:
        inputs.fitter.family.check(inputs.model, inputs.fitter.rows, inputs.problems)
