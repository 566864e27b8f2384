"""Standard regression calibration (Rosner, Spiegelman and Willett 1990; Nab et al. 2021).

The naive coefficients are β* = β Λ. The matrix Λ is the identity, but for the row of each error-prone covariate, which
holds its calibration. So β = β* Λ⁻¹, which is also the fit of the outcome on the calibrated values. With an
interaction or auxiliary variables those are no combination of the terms, so the outcome is fitted on them. But an
assumed variance gives an interaction a calibration of its own, and so a row of Λ. A curve has a row of Λ for each term.
"""

from collections.abc import Callable
from dataclasses import replace

from polars_mecor.calibration.calibrate import calibrate, deattenuated
from polars_mecor.calibration.refit import refit
from polars_mecor.contract import Correction, Job, Method, Request
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Values
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import join
from polars_mecor.rows.model import Pattern


def estimate(inputs: Inputs, job: Job) -> Correction:
    """Correct the naive fit by the calibrations or, where that can't be done, refit on the calibrated values."""
    model = inputs.model
    if model.curve:
        # A curve's coefficients come from this method too, but on the model of `curves.py`.
        return calibrate(inputs).correction(lambda at: at[inputs.naive] * 0)
    calibrations = calibrate(inputs)

    def guesses(at: Values) -> Callable[[Pattern], Array]:
        loadings = calibrations.loadings(at)
        return lambda pattern: loadings

    if model.auxiliary or any(study.interactions for study in model.studies if study.kind != "AssumedVariance"):
        return refit(calibrations, guesses, ())

    naive, interactions = inputs.naive, model.interactions

    def coefficients(at: Values) -> Array:
        rows = [calibrations.rows(at)]
        if calibrations.error and interactions:
            rows.append(calibrations.error.of_interactions(at))
        return deattenuated(at[naive], join(rows, axis=-2), [*model.prone, *interactions])

    # An interaction with a calibration of its own keeps the origin that it has as measured.
    centres = calibrations.centres.copy()
    centres[:, interactions] = inputs.totals.origin[:, interactions]
    return replace(calibrations, centres=centres).correction(coefficients)


def _objection(request: Request) -> str | None:
    """Refuse what can't be calibrated within fixed effects, and what an assumed calibration can't be extended to."""
    if "absorbed" in request.features:
        if {"External", "AssumedModel"} & set(request.covariates):
            return (
                "needs a calibration within the strata, where the error is a larger share of the variation, so one "
                "from elsewhere would correct too little. AssumedVariance takes the error's own variance instead"
            )
        if request.features & {"interaction", "auxiliary"}:
            return "takes no error-prone interaction or auxiliary= beside fixed effects, but by= fits each level apart"
    assumed = [kind for kind in request.covariates if kind in ("AssumedModel", "AssumedVariance")]
    if assumed and "curve" in request.features:
        return (
            f"fits a curve by a curved calibration on repeated or true values, and {assumed[0]} has none. Without "
            "them, leave the term straight"
        )
    if {"curve", "interaction"} <= request.features:
        return "takes no error-prone interaction beside a curve, but by= fits each level apart"
    if assumed and "auxiliary" in request.features:
        return f"needs every calibration to hold the auxiliary variables, and that of {assumed[0]} can't"
    return None


METHOD = Method(
    name="standard",
    verb="regcal",
    title="Standard regression calibration",
    estimate=estimate,
    covariates=("Validation", "Replicates", "Calibration", "External", "AssumedModel", "AssumedVariance"),
    features=frozenset({"several", "selection", "interaction", "auxiliary", "absorbed", "curve"}),
    inference=("sandwich", "delta", "zerovar", "fieller", "bootstrap"),
    objection=_objection,
    assumes=frozenset({"nondifferential", "representative", "small effect"}),
)
