"""What to say when a test of an assumption fails: by the kind of test, and by the kind of study or "" for any."""

USE_DEBIAS = "Use debias, which needs no model of the error."
NO_DEBIAS = (
    "debias needs no model of the error. It takes only Validation studies, with no auxiliary=, and in place of matched "
    "sets the variables on which they were matched."
)
LESS_BIASED = "With only Replicates, and no interaction or auxiliary=, regcal(method='blup') is much less biased by it."
USE_ACCURACY = (
    "Use mle with the accuracy found there: AssumedAccuracy({name}, sensitivity={2:.4f}, specificity={3:.4f}, "
    "n_yes={4:.0f}, n_no={5:.0f})."
)
NO_ACCURACY = "Validate some of these rows, and calibrate on them."
ADD_ENTRY = (
    "Add the time at which each person joined the cohort as a predictor, and to any external data or assumed model. "
    "In a case-cohort study that is not entry=, which gives a case's outcome away."
)
_DEBIAS = "{debias}"
_CHECK = "Check how it was measured. With true values for a subset, debias is right under any error."
_STANDARD = "Use regcal(method='standard'), which"
_DIFFERENTIAL = "The error in {name} is differential{groups}: "
_STRAIGHT = (
    "{groups} {p}, and in a {family} model this method needs the true value's mean to be a straight line in it. "
)
_TRANSFORM = "Transform it towards symmetry, as with a logarithm."
_CHANCES = "Say how the subset was drawn, with probability= or within= on the study."


def _unlike(what: str, remedy: str) -> str:
    """Make the template for a subset that differs from the other rows in `what`."""
    return (
        "The validation subset of {name} is not a random sample{groups}: given the predictors, its "
        f"{what} differs in mean or spread from that of the other rows {{p}}, which can bias the correction. {remedy}"
    )


WORDS = {
    ("differential", "Validation"): (
        _DIFFERENTIAL + "given the true value, it still predicts the outcome {p}. {size} " + _DEBIAS
    ),
    ("differential", "Validation outcome"): (
        _DIFFERENTIAL
        + "given the true outcome, it still differs with the predictors, such as a trial's arm {p}. {size} "
        + _DEBIAS
    ),
    ("differential", "Calibration"): (
        _DIFFERENTIAL + "it predicts the outcome beyond what the replicates explain {p}. {size} " + _CHECK
    ),
    ("differential", "Calibration outcome"): _DIFFERENTIAL + "it depends on the predictors {p}. {size} " + _CHECK,
    ("differential", "Replicates"): (
        _DIFFERENTIAL + "its first and later readings relate differently to the outcome {p}. {size} " + _CHECK
    ),
    ("drift", ""): (
        "The replicates of {name} drift{groups}: the later ones have another mean than the first {p}, and this method "
        f"takes the difference for error. {{size}} {_STANDARD} allows for a shift in its slopes, or subtract each "
        "occasion's mean."
    ),
    ("trend", ""): (
        "The replicates of {name} drift unevenly{groups}: the later ones differ from the first by an amount that "
        "depends on another predictor {p}, as when a treatment starts between them. That biases that predictor's "
        "coefficient. Subtract from each later reading its mean change given the predictors, or use only readings "
        "from before the change."
    ),
    ("scatter", ""): (
        "The first and later replicates of {name} have unequal error variances{groups} {p}, and this method pools "
        f"them. {{size}} {_STANDARD} doesn't."
    ),
    ("third", ""): (
        "The rows with a third replicate of {name} are not a random sample{groups} {p}, as when it is taken because "
        "the first two disagree. That biases this method. Give only the first two. " + LESS_BIASED
    ),
    ("outcome", ""): _unlike("outcome", _CHANCES),
    ("outcome", "Replicates"): _unlike(
        "outcome", "Repeat a random sample, or give the later readings as a Calibration, with probability= or within=."
    ),
    ("substitute", ""): _unlike("substitute", _CHANCES),
    ("substitute", "Replicates"): _unlike(
        "first reading", f"{_STANDARD} is right when rows were repeated for their first reading."
    ),
    ("chances", ""): (
        "Weighted by its chances, the validation subset of {name} is still unlike all the rows in its outcome or its "
        "substitute{groups} {p}, which can bias the correction. Check that probability= or within= holds all that "
        "decided which rows were validated. Every kind of row needs some chance, and if whole people were drawn, the "
        "chances or cells must be those of the people."
    ),
    ("true value", ""): (
        "Rows seem to have been repeated for their true value of {name}, or for their outcome{groups} {p}, as when "
        "sicker people are measured more often: their first readings stand out, and the later ones don't regress to "
        "the mean. That biases this method. {true_value} For no bias, repeat a random sample."
    ),
    ("counts", ""): (
        "The number of replicates of {name} depends on another predictor{groups} {p}, as when one site repeats more. "
        f"This method takes the numbers as random, so it is biased. {_STANDARD} doesn't."
    ),
    ("spread", ""): (
        "The external calibration of {name} may not carry over{groups}: given the other terms, its variance is {0:.3g} "
        "here and {1:.3g} there {p}, and a calibration depends on that spread. {size} If the error is random and the "
        "same in both, use AssumedVariance with its variance there, {2:.3g}, and regcal. Otherwise validate some of "
        "these rows."
    ),
    ("prevalence", ""): (
        "The external calibration of {name} may not carry over{groups}: it is yes in {0:.1%} of rows here and {1:.1%} "
        "there {p}, and a calibration depends on the prevalence. {size} {accuracy}"
    ),
    ("variances", ""): (
        "The error variances of {name} depend on its readings{groups} {p}, as with a constant coefficient of "
        "variation. The likelihood takes them to say nothing of the error itself, so it is biased. Use regcal, which "
        "needs only their mean."
    ),
    ("auxiliary", ""): (
        "An auxiliary variable of {name} predicts the outcome beyond what it says of the true value{groups} {p}, or "
        "else the error is differential. {size} Move it from auxiliary= to the predictors, or leave it out."
    ),
    ("entry", ""): (
        "{name} differs with the time of entry{groups} {p}. Rows are compared with others at risk at the same time, "
        "and the calibration doesn't hold that time. {size} {entry}"
    ),
    ("modifier", ""): (
        "The calibration of {name} differs with the variable that it interacts with{groups}, in ways that the model's "
        "terms don't hold {p}. {size} Add that variable, and its interactions with the other predictors, to the model "
        "or to auxiliary=. Or fit each of its levels with by=."
    ),
    ("curve", "Validation"): "{name} has a curved calibration" + _STRAIGHT + _DEBIAS,
    ("curve", ""): "{name} has a curved calibration" + _STRAIGHT + _TRANSFORM,
    ("curve", "Replicates"): "{name} is skewed" + _STRAIGHT + _TRANSFORM,
    ("curve", "AssumedVariance"): "{name} is skewed" + _STRAIGHT + _TRANSFORM,
}
"""Templates, which `assumptions.py` fills in: `name` is the substitute, `p` the p-value, `size` a sentence on how far
the estimate moves, a number is one that the test quotes, and the others are advice that depends on the call.
 A study's kind may end in " outcome", for error in the outcome."""
