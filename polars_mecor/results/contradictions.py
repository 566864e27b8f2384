"""What to say when a test of an assumption fails: by the kind of test, and by the kind of study or "" for any."""

USE_DEBIAS = "Use debias, which needs no model of the error."
NO_DEBIAS = (
    "debias needs no model of the error. It takes only Validation studies, with no auxiliary=, and in place of matched "
    "sets the variables on which they were matched."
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
        + "given the true outcome, it depends on the predictors, as a model's prediction does {p}. {size} "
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
        "the first two disagree. That biases this method. Give only the first two, or use method='blup'."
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
        "Weighted by its chances, the validation subset of {name} is still unlike the other rows in its "
        "outcome{groups} {p}, which can bias the correction. Check that probability= or within= holds all that "
        "decided which rows were validated."
    ),
    ("entry", ""): (
        "{name} differs with the time of entry{groups} {p}. Rows are compared with others at risk at the same time, "
        "and the calibration doesn't hold that time. {size} Add the entry as a predictor, or to auxiliary=."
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
the estimate moves, and `debias` advice on that verb. A study's kind may end in " outcome", for error in the outcome."""
