"""Which study, method, family and kind of inference go together. A refusal names what would work."""

from typing import NoReturn

from polars_mecor.errors import MecorError, listed
from polars_mecor.options import Inference, Options
from polars_mecor.studies import AssumedModel, AssumedVariance, Specification, Study, Survival

COVARIATE_METHODS = {
    "Validation": ("standard", "validation", "efficient"),
    "Replicates": ("standard", "blup", "mle", "simex"),
    "Calibration": ("standard", "efficient"),
    "External": ("standard",),
    "AssumedModel": ("standard",),
    "AssumedVariance": ("standard", "simex"),
}
OUTCOME_METHODS = {
    "Validation": ("standard", "efficient"),
    "Calibration": ("standard", "efficient"),
    "External": ("standard",),
    "AssumedModel": ("standard",),
}
LINEAR_AND_SINGLE = ("efficient", "mle")
"""The methods for one error-prone variable in a linear model."""


def check(specification: Specification, options: Options, verb: str) -> None:
    """Refuse a call that can't work, before any row is read."""
    _check_side(specification, verb)
    _check_family(specification, options)
    _check_method(specification, options)
    for inference in options.inference:
        if reason := _why_not(specification, options, inference):
            others = [kind for kind in ("sandwich", "delta", "bootstrap") if not _why_not(specification, options, kind)]
            raise MecorError(f"inference={inference!r} {reason}. Use {' or '.join(map(repr, others))}.")


def _refuse(message: str) -> NoReturn:
    raise MecorError(message)


def _check_side(specification: Specification, verb: str) -> None:
    outcome, studies = specification.outcome, specification.studies
    if not studies:
        _refuse(
            "Nothing is marked as error-prone. Wrap that variable in a study, as in Validation('w', reference='x')."
        )
    if not isinstance(outcome, Study):
        if verb == "moments":
            _refuse("moments corrects error in the outcome, and this study is among the predictors. Use regcal.")
        if any(getattr(study, "differential", None) is not None for study in studies):
            _refuse(
                "differential= is for an error-prone outcome, with moments. A covariate's error must not be "
                "differential."
            )
        return
    if type(outcome).__name__ not in OUTCOME_METHODS:
        _refuse(
            f"Random error in an outcome, which {type(outcome).__name__} describes, needs no correction: it widens the "
            "intervals and biases no coefficient. Fit an ordinary regression, on the mean of any replicates. For "
            "systematic error use moments with Validation, Calibration, External or AssumedModel."
        )
    if len(studies) > 1:
        _refuse(
            "Error in both the outcome and a covariate is not supported. Use moments for one, or regcal for the other."
        )
    if verb not in ("moments", "fit"):
        _refuse(f"{verb} corrects error in covariates, and this study is the outcome. Use moments.")


def _check_family(specification: Specification, options: Options) -> None:
    family = options.family
    if isinstance(specification.outcome, Survival) != (family == "cox"):
        _refuse("A Cox model needs both family='cox' and Survival(time, event) as its outcome.")
    if specification.offset is not None and family != "poisson":
        _refuse("offset= is for family='poisson'. In a linear model, subtract it from the outcome.")
    if specification.strata is not None and family != "cox":
        _refuse("strata= is for family='cox'. Use by= to fit each group, or make it a predictor.")
    if isinstance(specification.outcome, Study) and family != "gaussian":
        _refuse(f"Error in the outcome can be corrected only in a linear model, not with family={family!r}.")


def _check_method(specification: Specification, options: Options) -> None:
    method, studies = options.method, specification.studies
    table = OUTCOME_METHODS if isinstance(specification.outcome, Study) else COVARIATE_METHODS
    kinds = list(dict.fromkeys(type(study).__name__ for study in studies))
    suited = [each for each in table[kinds[0]] if all(each in table[kind] for kind in kinds)]
    if len(studies) > 1 or options.family != "gaussian":
        suited = [each for each in suited if each not in LINEAR_AND_SINGLE]
    if method not in suited:
        if all(method in table[kind] for kind in kinds):
            problem = "is for one error-prone covariate in a linear model"
        else:
            owners = " or ".join(kind for kind, methods in table.items() if method in methods) or "a covariate"
            problem = f"is for {owners}, and doesn't suit {' with '.join(kinds)} here"
        verb = "moments" if table is OUTCOME_METHODS else "regcal"
        calls = [each if each in ("mle", "simex") else f"{verb}(method={each!r})" for each in suited]
        _refuse(f"The method {method!r} {problem}. Use {' or '.join(calls)}.")
    if options.extrapolant == "rational" and len(studies) > 1:
        _refuse(
            "A rational curve has one pole, and several error-prone covariates give the true curve one each. Use "
            "extrapolant='quadratic', or regcal, which in a linear model is the exact extrapolation."
        )
    if options.internal != "mle" and (method, kinds, table) != ("efficient", ["Calibration"], COVARIATE_METHODS):
        _refuse("internal= applies only to method='efficient' with a Calibration study among the predictors.")


def _why_not(specification: Specification, options: Options, inference: Inference | str) -> str | None:
    method, study = options.method, specification.studies[0]
    if inference == "sandwich":
        return None
    if method == "simex" and options.family != "gaussian":
        return "is not available for simex outside the linear model"
    if inference == "bootstrap":
        return None
    design = [name for name in ("weights", "cluster") if getattr(specification, name) is not None]
    if design:
        return f"assumes independent, equally weighted rows, so it would ignore {listed(design)}"
    if inference == "delta":
        return None
    if options.family != "gaussian" or len(specification.studies) > 1:
        return "is defined only for one error-prone variable in a linear model"
    if method != "standard" and (inference, method) != ("zerovar", "validation"):
        return f"is not defined for the method {method!r}"
    if inference == "fieller" and getattr(study, "differential", None) is not None:
        return "is for a ratio of two estimates, and with differential error the effect is a difference of two ratios"
    if inference == "fieller" and (
        isinstance(study, AssumedVariance) or (isinstance(study, AssumedModel) and study.vcov is None)
    ):
        return "allows for the variance of an estimated slope, and this study assumes its error as known"
    return None
