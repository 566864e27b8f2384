"""Extend z with the products of entries that a model needs.

Estimators see only the totals Σ z z′, so they can regress only on variables that are linear in z. Four things are not,
until their products are made entries too:

    an interaction       s x̂ = Σⱼ λⱼ (s zⱼ), for a calibrated value x̂ = Σⱼ λⱼ zⱼ and an error-free modifier s
    a weighted subset    Σ zⱼ zₖ / π = Σ (zⱼ / √π)(zₖ / √π), where π is a row's chance of being in the subset
    a test of the error  x², for a reference x, and in a curve for its substitute too
    a row's own variance ℓ σ², for its error's standard deviation σ and its leverage ℓ

This file only lists those entries in each sample's `Layout`. `tiles.py` multiplies them out, row by row.
"""

from collections.abc import Mapping
from dataclasses import replace

from polars_mecor.rows.model import Entry, ErrorProne, Layout, Model


def with_products(model: Model, *, squares: bool) -> Model:
    """Give the model with the products that its calibrations need, keeping any that it has already.

    `squares` adds the square of each validated covariate's reference, as a curve does too.
    """
    layouts = [_extended(model, sample, squares) for sample in range(len(model.layouts))]
    return replace(model, layouts=tuple(layouts))


def calibration_entries(model: Model, study: ErrorProne) -> list[int]:
    """List the entries read from the data that a study's calibration, and the tests of its assumptions, may use.

    They are its predictors, then any outcome and times, and last its reference or first replicate, if it has one.
    """
    sample = study.sample
    # An outcome's external data have no terms, so its substitute is entry 1 there.
    entries = [1] if sample and model.error_in_outcome else model.layouts[sample].predictors[1:]
    if sample == 0:
        entries += [j for j in (model.outcome, model.time, model.start) if j is not None]
    if study.measures:
        entries.append(study.measures.first)
    return list(dict.fromkeys(entries))


def _extended(model: Model, sample: int, squares: bool) -> Layout:
    """Give one sample's layout, with the products that each study needs there."""
    products = _ProductEntries(model, sample)
    for study in model.studies:
        if model.truth is not None:
            # A fit of the true values has no calibration, but its subset is still compared with all rows.
            *as_measured, _reference = calibration_entries(model, study)
            products.add_weighted(study, [*as_measured, study.entry])
            continue
        interacting = products.add_interactions(study) if sample in (0, study.sample) else []
        if study.sample != sample:
            continue
        products.add_leverage(study)
        centred = products.centred_copies(study)
        used = [centred.get(j, j) for j in (*calibration_entries(model, study), *_gap(study), *interacting)]
        if (squares or model.curve) and not model.error_in_outcome:
            used += products.add_squares(study)
        products.add_weighted(study, used)
    return replace(model.layouts[sample], entries=tuple(products.entries))


def _gap(study: ErrorProne) -> list[int]:
    """List the entry holding the later replicates' mean less the first, if the study has one."""
    return [study.measures.gap] if study.measures and study.measures.gap is not None else []


class _ProductEntries:
    """One sample's entries of z, to which products are appended as they are asked for."""

    def __init__(self, model: Model, sample: int) -> None:
        self._model, self._sample = model, sample
        self._layout = model.layouts[sample]
        self._places = dict(self._layout.products)
        self.entries = list(self._layout.entries)

    def centred_copies(self, study: ErrorProne) -> Mapping[int, int]:
        """Map entries to the copies, centred within strata, that a study's calibration uses in their place."""
        view = self._layout.views.get(study.subset)
        return view.centred if view else {}

    def add_interactions(self, study: ErrorProne) -> list[int]:
        """Add s zⱼ for each of a study's modifiers s, and each entry zⱼ that its calibrated value may depend on.

        List the entries of the modifiers and of those products.
        """
        factors = self._layout.predictors[1:]
        if study.sample == self._sample:
            if study.measures and self._sample == 0:
                factors += [study.measures.first, *_gap(study)]
            factors += self.centred_copies(study).values()
        interacting = []
        for modifier in study.interactions.values():
            if self._sample and modifier >= self._model.n_terms:
                continue  # External data have a modifier only if it is a term.
            interacting.append(modifier)
            known = self._layout.known_products.get(modifier, {})
            interacting += [self._multiply(modifier, j) for j in factors if j not in known]
        return interacting

    def add_squares(self, study: ErrorProne) -> list[int]:
        """Add the squares of a curve's substitute and of the references that its calibration sees, and list them."""
        views, centred = self._layout.views, self.centred_copies(study)
        squared = []
        if self._model.curve:
            copies = views[None].centred if None in views and study.random else centred
            squared.append(copies.get(study.entry, study.entry))
        if self._sample == 0:
            for other in self._model.studies:
                # Within strata, another study's reference has no centred copy.
                if other.kind == "Validation" and other.measures and (other is study or study.subset not in views):
                    squared.append(centred.get(other.measures.first, other.measures.first))
        return [self._multiply(j, j) for j in squared]

    def add_leverage(self, study: ErrorProne) -> None:
        """Add a row's leverage times its error's standard deviation, if z has both."""
        if self._layout.leverage is not None and study.row_sd is not None:
            self._multiply(self._layout.leverage, study.row_sd)

    def add_weighted(self, study: ErrorProne, used: list[int]) -> None:
        """If a study's subset was drawn with known chances π, add zⱼ / √π for each entry zⱼ in `used`.

        The other studies' measures in the main data, and every study's measure times its modifiers, are weighted too.
        """
        selection = study.measures.selection if study.measures else None
        if selection is None or selection.sqrt_weight is None:
            return
        weighted = [*used, selection.sqrt_weight]
        for other in self._model.studies if self._model.truth is None else ():
            if other.measures is None or other.is_external:
                continue
            if other is not study:
                weighted.append(other.measures.first)
            weighted += [self._multiply(modifier, other.measures.first) for modifier in other.interactions.values()]
        for j in weighted:
            self._multiply(selection.sqrt_weight, j)

    def _multiply(self, a: int, b: int) -> int:
        """Give the entry holding the product of the entries a and b, adding it if it is new."""
        for part in self.entries[b].product or ():
            self._multiply(a, part)  # A move of the origin turns a product into its factors.
        if (a, b) not in self._places:
            self._places[a, b] = len(self.entries)
            self.entries.append(Entry(centred=False, product=(a, b)))
        return self._places[a, b]
