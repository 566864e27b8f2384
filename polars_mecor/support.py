"""Match a call to a family and a method, by what each declares. A refusal names what would work."""

from collections.abc import Iterable

from polars_mecor.core.estimators import METHODS
from polars_mecor.core.estimators.method import Feature, Method, Request
from polars_mecor.core.families import FAMILIES
from polars_mecor.core.families.family import Family
from polars_mecor.errors import MecorError, listed
from polars_mecor.options import Options
from polars_mecor.options import choose as choose_from
from polars_mecor.studies import AssumedModel, AssumedVariance, Interaction, Replicates, Specification, Study, Survival

FEATURES: dict[Feature, str] = {
    "several": "is for one error-prone covariate",
    "both sides": "can't correct error in both the outcome and a covariate",
    "differential": "takes no differential=",
    "selection": "is not right for a subset drawn with probability= or within=",
    "interaction": "can't correct an interaction with an error-prone variable",
    "auxiliary": "takes no auxiliary=",
}
"""What is said of a method that lacks each."""


def check_verb(verb: str, name: str) -> None:
    """Refuse a `method=` that belongs to another verb."""
    own = tuple(dict.fromkeys(each.name for each in METHODS if each.verb == verb))
    if name not in own and any(each.name == each.verb == name for each in METHODS):
        raise MecorError(f"{verb} has no method {name!r}. Use the verb {name}, or fit(method={name!r}).")
    choose_from("method", name, own)


def exchanges_replicates(name: str) -> bool:
    """Whether a method treats all replicates alike."""
    return any(each.replicates != "first" for each in METHODS if each.name == name)


def choose(specification: Specification, options: Options, verb: str | None) -> tuple[Method, Family]:
    """Refuse a call that can't work, before any row is read. `fit` has no `verb`."""
    _check_studies(specification)
    family = _family(specification, options)
    request = _request(specification, options, family)
    method = _method(request, verb)
    if options.internal != "mle" and not method.pools:
        raise MecorError("internal= applies only to method='efficient' with a Calibration study among the predictors.")
    for kind in options.inference:
        if reason := _why_not(kind, method, request, specification):
            usual = ("sandwich", "delta", "bootstrap")
            others = [each for each in usual if not _why_not(each, method, request, specification)]
            raise MecorError(f"inference={kind!r} {reason}. Use {' or '.join(map(repr, others))}.")
    return method, family


def verbs(specification: Specification, options: Options, family: Family) -> set[str]:
    """Those that could fit a call's model."""
    request = _request(specification, options, family)
    return {method.verb for method in METHODS if not _objection(method, request)}


def _request(specification: Specification, options: Options, family: Family) -> Request:
    return Request(
        family=family,
        outcomes=_kinds(specification.outcome_studies),
        covariates=_kinds(specification.covariate_studies),
        features=_features(specification),
        delayed_entry=isinstance(specification.outcome, Survival) and specification.outcome.entry is not None,
        options=options,
    )


def _kinds(studies: Iterable[Study]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(type(study).__name__ for study in studies))


def _features(specification: Specification) -> frozenset[Feature]:
    def given(*names: str) -> bool:
        return any(getattr(study, name, None) is not None for study in specification.studies for name in names)

    products = [each.parts for each in specification.predictors if isinstance(each, Interaction)]
    has: dict[Feature, bool] = {
        "several": len(specification.covariate_studies) > 1,
        "both sides": bool(specification.outcome_studies and specification.covariate_studies),
        "differential": given("differential"),
        "selection": given("probability", "within"),
        "interaction": any(isinstance(part, Study) for parts in products for part in parts),
        "auxiliary": given("auxiliary"),
    }
    return frozenset(feature for feature, present in has.items() if present)


def _check_studies(specification: Specification) -> None:
    if not specification.studies and "interaction" not in _features(specification):
        raise MecorError(
            "Nothing is marked as error-prone. Wrap that variable in a study, as in Validation('w', reference='x')."
        )
    if not specification.studies:
        raise MecorError(
            "An error-prone variable is in an interaction, and is not a predictor itself. Use * for :, and "
            "Fit.contrast for the slope in each level."
        )
    if any(getattr(study, "differential", None) is not None for study in specification.covariate_studies):
        raise MecorError(
            "differential= is for an error-prone outcome, with moments. For a covariate whose error is differential, "
            "use debias, without it."
        )
    if isinstance(specification.outcome, Replicates | AssumedVariance):
        raise MecorError(
            f"Random error in an outcome, which {type(specification.outcome).__name__} describes, needs no correction: "
            "it widens the intervals and biases no coefficient. Fit an ordinary regression, on the mean of any "
            "replicates. For systematic error use moments with Validation, Calibration, External or AssumedModel."
        )


def _family(specification: Specification, options: Options) -> Family:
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


def _objection(method: Method, request: Request) -> tuple[int, str] | None:
    """Why a method can't serve, and how near it came."""
    if "both sides" in request.features - method.features:
        return 2, FEATURES["both sides"]
    if request.outcomes and not method.outcomes:
        return 0, "corrects error in covariates, and this study is the outcome"
    if request.covariates and not method.covariates:
        return 0, "corrects error in the outcome, and this study is among the predictors"
    if not (set(request.outcomes) <= set(method.outcomes) and set(request.covariates) <= set(method.covariates)):
        kin = [each for each in METHODS if (each.name, each.verb) == (method.name, method.verb)]
        owners = dict.fromkeys(
            kind for each in kin for kind in (each.outcomes if request.outcomes else each.covariates)
        )
        given = " with ".join(dict.fromkeys([*request.outcomes, *request.covariates]))
        return 1, f"is for {' or '.join(owners)}, and doesn't suit {given} here"
    if not method.families(request.family):
        suited = " or ".join(each.title for each in FAMILIES.values() if method.families(each))
        return 3, f"corrects this error only in a {suited} model, and not in a {request.family.title} one"
    for feature, words in FEATURES.items():
        if feature in request.features - method.features:
            return 4, words
    reason = method.objection(request)
    return (5, reason) if reason else None


def _method(request: Request, verb: str | None) -> Method:
    name, objections = request.options.method, []
    for method in METHODS:
        if method.name == name and verb in (None, method.verb):
            if not (objection := _objection(method, request)):
                return method
            objections.append(objection)
    suited = [each for each in METHODS if not _objection(each, request)]
    calls = dict.fromkeys(
        each.verb if each.name == each.verb else f"{each.verb}(method={each.name!r})" for each in suited
    )
    nearness, reason = max(objections, key=lambda each: each[0])
    subject = verb if verb and nearness == 0 else f"The method {name!r}"
    remedy = (
        f"Use {' or '.join(calls)}."
        if calls
        else "No method takes this model as it is: use one error-prone variable, or fewer options on its study."
    )
    raise MecorError(f"{subject} {reason}. {remedy}")


def _why_not(kind: str, method: Method, request: Request, specification: Specification) -> str | None:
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
    if not request.family.linear or request.features & {"several", "interaction", "auxiliary"}:
        return "is defined only for one error-prone variable in a linear model, with no interaction or auxiliary="
    if kind == "fieller" and "differential" in request.features:
        return "is for a ratio of two estimates, and with differential error the effect is a difference of two ratios"
    study = specification.studies[0]
    if kind == "fieller" and (
        isinstance(study, AssumedVariance) or (isinstance(study, AssumedModel) and study.vcov is None)
    ):
        return "allows for the variance of an estimated slope, and this study assumes its error as known"
    return None
