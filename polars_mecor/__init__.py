"""Correct regressions for measurement error, at the end of a Polars pipeline. Importing it adds `df.mecor`."""

from polars_mecor import datasets, namespace
from polars_mecor.api import debias, fit, mle, moments, regcal, shares, simex, statistic
from polars_mecor.errors import (
    AssumptionWarning,
    DroppedRowsWarning,
    FailedFitWarning,
    FewClustersWarning,
    FragileEstimateWarning,
    MecorError,
    MecorWarning,
    NonRandomSubsetWarning,
    SuspectDataWarning,
    WeakCalibrationWarning,
)
from polars_mecor.frames.source.partitions import Partitions
from polars_mecor.results.fit import Fit
from polars_mecor.results.table import table
from polars_mecor.studies import (
    AssumedAccuracy,
    AssumedModel,
    AssumedVariance,
    Calibration,
    External,
    Replicates,
    Survival,
    Validation,
)

__version__ = "0.4.0"

__all__ = [
    "AssumedAccuracy",
    "AssumedModel",
    "AssumedVariance",
    "AssumptionWarning",
    "Calibration",
    "DroppedRowsWarning",
    "External",
    "FailedFitWarning",
    "FewClustersWarning",
    "Fit",
    "FragileEstimateWarning",
    "MecorError",
    "MecorWarning",
    "NonRandomSubsetWarning",
    "Partitions",
    "Replicates",
    "Survival",
    "SuspectDataWarning",
    "Validation",
    "WeakCalibrationWarning",
    "datasets",
    "debias",
    "fit",
    "mle",
    "moments",
    "regcal",
    "shares",
    "simex",
    "statistic",
    "table",
]

namespace.register()
