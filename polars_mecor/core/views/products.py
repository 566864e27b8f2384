"""Add the products of entries that a model needs: for chances of selection, interactions and curvature."""

from dataclasses import replace

from polars_mecor.core.model import Entry, ErrorProne, Layout, Model


def with_products(model: Model, *, squares: bool) -> Model:
    """`squares` adds each error-prone covariate's square. Products that are there already are kept."""
    if model.truth is not None:
        return model  # A fit of the true values has no calibration.
    layouts = [_extended(model, sample, squares) for sample in range(len(model.layouts))]
    return replace(model, layouts=tuple(layouts))


def calibration_entries(model: Model, study: ErrorProne) -> list[int]:
    """The stored entries that a study's calibration, and the tests of its assumptions, may use."""
    sample = study.measures.sample if study.measures else 0
    entries = [1] if sample and model.error_in_outcome else model.layouts[sample].predictors[1:]
    others = [] if sample else [model.outcome, model.time, model.start]
    others += [study.measures.first] if study.measures else []
    return list(dict.fromkeys([*entries, *(j for j in others if j is not None)]))


def _extended(model: Model, sample: int, squares: bool) -> Layout:
    layout = model.layouts[sample]
    entries, products = list(layout.entries), dict(layout.products)

    def multiply(a: int, b: int) -> int:
        for part in entries[b].product or ():
            multiply(a, part)  # A move of the origin turns a product into its factors.
        if (a, b) not in products:
            products[a, b] = len(entries)
            entries.append(Entry(centred=False, product=(a, b)))
        return products[a, b]

    for study in model.studies:
        measures = study.measures
        own = (measures.sample if measures else 0) == sample
        view = layout.views.get(study.subset) if own else None
        centred = view.centred if view else {}
        gap = [measures.gap] if own and measures and measures.gap is not None else []
        interacting: list[int] = []
        for modifier in () if sample else study.interactions.values():
            first = [measures.first] if measures and own else []
            interacting += [
                modifier,
                *(multiply(modifier, j) for j in [*layout.predictors[1:], *first, *gap, *centred.values()]),
            ]
        if not own:
            continue
        used = [centred.get(j, j) for j in (*calibration_entries(model, study), *gap, *interacting)]
        if squares and not model.error_in_outcome and study.coef is None and study.kind != "AssumedAccuracy":
            squared = layout.views[None].centred if None in layout.views and study.random else centred
            used.append(multiply(*[squared.get(study.entry, study.entry)] * 2))
        for each in model.studies if squares and not sample and not model.error_in_outcome else ():
            if each.kind == "Validation" and each.measures and (each is study or not view):
                used.append(multiply(*[centred.get(each.measures.first, each.measures.first)] * 2))
        if measures and measures.selection and measures.selection.root is not None:
            for other in (each for each in model.studies if each.measures and not each.measures.sample):
                assert other.measures is not None
                used += [other.measures.first] if other is not study else []
                used += [multiply(modifier, other.measures.first) for modifier in other.interactions.values()]
            for j in used:
                multiply(measures.selection.root, j)
    return replace(layout, entries=tuple(entries))
