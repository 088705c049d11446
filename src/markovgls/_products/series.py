"""Which product each term takes in a series."""

from __future__ import annotations

from .._covariance.noise import Noise
from .._covariance.terms import Kind, Term
from .blocks import BlockProduct
from .fourier import FourierProduct, lattice_of
from .part import Part
from .recurrence import RecurrenceProduct, has_modes
from .tree import TreeProduct
from .waves import ModulatedProduct, split_waves

_MOST_EQUAL_STEPS = 4e6  # of a recurrence, over which the rounding of one step's decay adds up


def _far_reaching(noise: Noise) -> Part:
    """Return a tree code for smooth terms where it can be trusted, or else exact blocks."""
    return TreeProduct.attempt(noise) or BlockProduct.within_reach(noise)


def _by_lattice(noise: Noise, terms: list[Term]) -> list[Noise]:
    """Return all the terms together if they share a lattice, or else each alone."""
    together = noise.with_terms(terms)
    return [together] if terms and lattice_of(together) else [noise.with_terms([t]) for t in terms]


def series_parts(noise: Noise, terms: list[Term]) -> list[Part]:
    parts: list[Part] = []
    grid, n = noise.points.grid, noise.points.n
    recurrent, on_lattice, near, far, rough = (list[Term]() for _ in range(5))
    for term in terms:
        alone = noise.with_terms([term])
        drifts = grid is not None and min(term.reach / grid.step, n) > _MOST_EQUAL_STEPS
        if has_modes(term) and not (drifts and lattice_of(alone)):
            recurrent.append(term)
        elif alone.expansion.stationary and lattice_of(alone):
            on_lattice.append(term)
        elif any(not a.stationary and a.kind != Kind.BROWNIAN for a in term.atoms):
            rough.append(term)
        elif BlockProduct.is_narrow(alone):
            near.append(term)
        elif Kind.LATTICE in alone.expansion.kinds:
            rough.append(term)
        elif waves := split_waves(term):
            parts.append(ModulatedProduct(noise, *waves, product_of=_far_reaching))
        elif Kind.PERIODIC in alone.expansion.kinds:
            rough.append(term)
        else:
            far.append(term)
    if recurrent:
        parts.append(RecurrenceProduct(noise.points, recurrent))
    for lumped in _by_lattice(noise, on_lattice):
        parts.append(FourierProduct(lumped))
    if far:
        parts.append(_far_reaching(noise.with_terms(far)))
    parts += [BlockProduct.within_reach(noise.with_terms(some)) for some in (near, rough) if some]
    return parts
