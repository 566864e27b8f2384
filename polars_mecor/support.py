"""Match a call to a family and a method, by what each declares. A refusal names what would work."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from polars_mecor.contract import Feature, Method, Request
from polars_mecor.errors import MecorError, listed
from polars_mecor.families import FAMILIES
from polars_mecor.families.family import Family
from polars_mecor.methods import METHODS
from polars_mecor.options import Options
from polars_mecor.options import choose as choose_from
from polars_mecor.studies import (
    AssumedModel,
    AssumedVariance,
    Interaction,
    Key,
    Replicates,
    Specification,
    Study,
    Survival,
    alike,
    as_list,
)

FEATURES: dict[Feature, str] = {
    "several": "is for one error-prone covariate",
    "both sides": "can't correct error in both the outcome and a covariate",
    "differential": "takes no differential=",
    "selection": "is not right for a subset drawn with probability= or within=",
    "interaction": "can't correct an interaction with an error-prone variable",
    "auxiliary": "takes no auxiliary=",
    "curve": "can't fit a curve in an error-prone variable",
    "absorbed": "can't absorb fixed effects, though a factor with few levels may be a predictor",
}
"""For each feature, what a refusal says of a method that lacks it."""


class _Objection(NamedTuple):
    """Why a method can't serve a call."""

    nearness: int
    """How near it came to serving, from 0 for a study on the wrong side of the model to 5 for a last detail.

    Where several methods share a name, the refusal gives the reason of the nearest.
    """
    reason: str
    """Words that follow the method's name."""


def check_verb(verb: str, name: str) -> None:
    """Refuse a `method=` that belongs to another verb."""
    offered = tuple(dict.fromkeys(each.name for each in METHODS if each.verb == verb))
    if name not in (*offered, verb) and any(each.verb == name for each in METHODS):
        raise MecorError(f"{verb} has no method {name!r}. Use the verb {name}, or fit(method={name!r}).")
    choose_from("method", name, offered)


def exchanges_replicates(name: str) -> bool:
    """Say whether the method of this name treats all replicates alike, and gives the first no special part."""
    return any(each.replicates != "first" for each in METHODS if each.name == name)


def with_default_clusters(specification: Specification, options: Options) -> Specification:
    """Cluster on any absorbed fixed effects, unless the caller gave other clusters."""
    stratified = FAMILIES[options.family].stratified if options.family in FAMILIES else None
    if stratified and stratified.absorbs and specification.cluster is None and specification.strata is not None:
        if specification.survey_strata is not None:
            raise MecorError(
                "With fixed effects and survey_strata=, give cluster= too, since a unit may span survey strata. If "
                "each lies in one, give the same columns as strata=."
            )
        return replace(specification, cluster=Key(as_list(specification.strata)))
    return specification


def choose(specification: Specification, options: Options, verb: str | None) -> tuple[Method, Family]:
    """Find a call's method and family, or refuse the call before any row is read. `verb` is None for `fit`."""
    _check_studies(specification)
    family = _family(specification, options)
    request = _request(specification, options, family)
    method = _method(request, verb)
    if options.internal != "mle" and not method.pools:
        raise MecorError("internal= applies only to method='efficient' with a Calibration study among the predictors.")
    for kind in options.inference:
        if reason := _inference_objection(kind, method, request, specification):
            usual = ("sandwich", "delta", "bootstrap")
            others = [each for each in usual if not _inference_objection(each, method, request, specification)]
            raise MecorError(f"inference={kind!r} {reason}. Use {' or '.join(map(repr, others))}.")
    return method, family


def verbs(specification: Specification, options: Options, family: Family) -> set[str]:
    """Name the verbs that could fit a call's model, so that a message advises no other."""
    request = _request(specification, options, family)
    return {method.verb for method in METHODS if not _objection(method, request)}


def _request(specification: Specification, options: Options, family: Family) -> Request:
    """Reduce a call to what decides which methods can serve it."""
    absorbed: set[Feature] = {"absorbed"} if family.absorbs else set()
    return Request(
        family=family,
        outcomes=_kinds(specification.outcome_studies),
        covariates=_kinds(specification.covariate_studies),
        features=_features(specification) | absorbed,
        delayed_entry=isinstance(specification.outcome, Survival) and specification.outcome.entry is not None,
        options=options,
    )


def _kinds(studies: Iterable[Study]) -> tuple[str, ...]:
    """Name the classes of some studies, once each."""
    return tuple(dict.fromkeys(type(study).__name__ for study in studies))


def _interacting(specification: Specification) -> list[Study]:
    """List the studies that are in interactions."""
    products = (each.parts for each in specification.predictors if isinstance(each, Interaction))
    return [part for parts in products for part in parts if isinstance(part, Study)]


def _features(specification: Specification) -> frozenset[Feature]:
    """Find what the model has that not every method can take."""

    def given(*names: str) -> bool:
        """Say whether any study was given any of these options."""
        return any(getattr(study, name, None) is not None for study in specification.studies for name in names)

    has: dict[Feature, bool] = {
        "several": len(specification.covariate_studies) > 1,
        "both sides": bool(specification.outcome_studies and specification.covariate_studies),
        "differential": given("differential"),
        "selection": given("probability", "within"),
        "interaction": bool(_interacting(specification)),
        "auxiliary": given("auxiliary"),
        "curve": specification.curve is not None,
    }
    return frozenset(feature for feature, present in has.items() if present)


def _check_studies(specification: Specification) -> None:
    """Refuse a use of studies that no method could serve."""
    interacting = _interacting(specification)
    if not all(any(alike(part, study) for study in specification.covariate_studies) for part in interacting):
        raise MecorError(
            "An error-prone variable is in an interaction, and is not a predictor itself. Use * for :, and "
            "Fit.contrast for the slope in each level."
        )
    if not specification.studies:
        raise MecorError(
            "Nothing is marked as error-prone. Wrap that variable in a study, as in Validation('w', reference='x')."
        )
    if any(getattr(study, "differential", None) is not None for study in specification.covariate_studies):
        raise MecorError(
            "differential= is for an error-prone outcome, with moments. For a covariate whose error is differential, "
            "give debias a Validation, without it."
        )
    if specification.slope_alone and _features(specification):
        raise MecorError(
            "A slope alone corrects one error-prone variable, with no curve, interaction or differential error. Give "
            "AssumedModel all its coefficients by name or, for random error, use AssumedVariance."
        )
    if isinstance(specification.outcome, Replicates | AssumedVariance):
        raise MecorError(
            f"Random error in an outcome, which {type(specification.outcome).__name__} describes, needs no correction: "
            "it widens the intervals and biases no coefficient. Fit an ordinary regression, on the mean of any "
            "replicates. For systematic error use moments with Validation, Calibration, External or AssumedModel."
        )


def _family(specification: Specification, options: Options) -> Family:
    """Find the family that was asked for, and check that it suits the outcome and the options.

    With `strata=`, a family that can't take them gives way to its stratified form, if it has one.
    """

    def names(families: Iterable[Family]) -> str:
        return " or ".join(f"family={each.name!r}" for each in families)

    choose_from("family", options.family, tuple(FAMILIES))
    family, known = FAMILIES[options.family], FAMILIES.values()
    if options.exponentiate and not family.ratio:
        raise MecorError(f"exponentiate=True gives ratios, so it needs {names(each for each in known if each.ratio)}.")
    if isinstance(specification.outcome, Survival) != family.survival:
        timed = names(each for each in known if each.survival)
        raise MecorError(f"A model of survival needs both {timed} and Survival(time, event) as its outcome.")
    if specification.offset is not None and not family.takes_offset:
        suited = names(each for each in known if each.takes_offset)
        raise MecorError(f"offset= is for {suited}. In a linear model, subtract it from the outcome.")
    if specification.strata is None or family.takes_strata:
        return family
    if family.stratified is None:
        suited = names(each for each in known if each.takes_strata or each.stratified)
        raise MecorError(
            f"strata= is for {suited}. Use by= to fit each group, or make it a predictor. For a survey's design, use "
            "survey_strata=."
        )
    return family.stratified


def _objection(method: Method, request: Request) -> _Objection | None:
    """Say why a method can't serve a call, or give None if it can."""
    unsupported = request.features - method.features
    if "both sides" in unsupported:
        return _Objection(2, FEATURES["both sides"])
    if request.outcomes and not method.outcomes:
        return _Objection(0, "corrects error in covariates, and this study is the outcome")
    if request.covariates and not method.covariates:
        return _Objection(0, "corrects error in the outcome, and this study is among the predictors")
    if not (set(request.outcomes) <= set(method.outcomes) and set(request.covariates) <= set(method.covariates)):
        namesakes = [each for each in METHODS if (each.name, each.verb) == (method.name, method.verb)]
        accepted = dict.fromkeys(
            kind for each in namesakes for kind in (each.outcomes if request.outcomes else each.covariates)
        )
        given = " with ".join(dict.fromkeys([*request.outcomes, *request.covariates]))
        return _Objection(1, f"is for {' or '.join(accepted)}, and doesn't suit {given} here")
    if "absorbed" in unsupported:
        return _Objection(3, FEATURES["absorbed"])
    if not method.families(request.family):
        suited = " or ".join(each.title for each in FAMILIES.values() if method.families(each))
        return _Objection(3, f"corrects this error only in a {suited} model, and not in a {request.family.title} one")
    for feature, words in FEATURES.items():
        if feature in unsupported:
            return _Objection(4, words)
    reason = method.objection(request)
    return _Objection(5, reason) if reason else None


def _method(request: Request, verb: str | None) -> Method:
    """Find the first method of the name asked for that can serve a call, or refuse with the nearest one's reason."""
    name = request.options.method
    wanted, of_verb = ("standard", name) if name == "moments" else (name, verb)
    objections = []
    for method in METHODS:
        if method.name == wanted and of_verb in (None, method.verb):
            if not (objection := _objection(method, request)):
                return method
            objections.append(objection)
    nearest = max(objections, key=lambda objection: objection.nearness)
    subject = verb if verb and nearest.nearness == 0 else f"The method {name!r}"
    raise MecorError(f"{subject} {nearest.reason}. {_remedy(request)}")


def _remedy(request: Request) -> str:
    """Tell the caller which verbs and methods would serve a call that was refused."""
    suited = [method for method in METHODS if not _objection(method, request)]
    if not suited and set(request.outcomes) == {"AssumedAccuracy"} and not request.family.matched:
        as_logistic = replace(request, family=FAMILIES["binomial"])
        if any(not _objection(method, as_logistic) for method in METHODS):
            return "The outcome is a yes or no, so use mle with family='binomial'."
    if not suited and set(request.outcomes) == {"External"}:
        as_accuracy = replace(request, outcomes=("AssumedAccuracy",))
        if any(not _objection(method, as_accuracy) for method in METHODS):
            return (
                "For a yes or no, use mle with the outcome AssumedAccuracy(substitute, sensitivity=, specificity=, "
                "n_yes=, n_no=). Take those from the external frame: the shares of its true yeses and true noes that "
                "the substitute gets right, and their numbers. Or give debias true values for a subset, as Validation."
            )
    if not suited:
        kinds = {*request.outcomes, *request.covariates}
        changes = {
            "true values for a subset, given as Validation": kinds != {"Validation"},
            "no auxiliary=": "auxiliary" in request.features,
            "no differential=": "differential" in request.features,
            "the matching variables as predictors in place of strata=": request.family.matched,
        }
        needed = " and ".join(words for words, applies in changes.items() if applies)
        return f"No method takes this model as it is. It needs {needed}, and then debias takes it."
    calls = dict.fromkeys(
        method.verb if method.name in (method.verb, "standard") else f"{method.verb}(method={method.name!r})"
        for method in suited
    )
    return f"Use {' or '.join(calls)}."


def _inference_objection(kind: str, method: Method, request: Request, specification: Specification) -> str | None:
    """Say why a kind of interval can't serve a call, or give None if it can.

    The sandwich and the bootstrap allow for any design. The delta method needs a simple random sample, and the other
    kinds also need a linear model with one error-prone variable.
    """
    if kind not in method.inference:
        return f"is not defined for the method {method.name!r} in a {request.family.title} model"
    if kind in ("sandwich", "bootstrap"):
        return None
    if specification.design:
        return f"assumes independent, equally weighted rows, so it would ignore {listed(specification.design)}"
    if "selection" in request.features:
        return "assumes a subset drawn at random, so it would ignore probability= or within="
    if kind == "delta":
        return None
    if not request.family.linear or request.features & {"several", "interaction", "auxiliary", "curve"}:
        return (
            "is defined only for one error-prone variable in a linear model, with no curve, interaction or auxiliary="
        )
    if kind == "fieller" and "differential" in request.features:
        return "is for a ratio of two estimates, and with differential error the effect is a difference of two ratios"
    study = specification.studies[0]
    if kind == "fieller" and (
        isinstance(study, AssumedVariance) or (isinstance(study, AssumedModel) and study.vcov is None)
    ):
        return "allows for the variance of an estimated slope, and this study assumes its error as known"
    return None
