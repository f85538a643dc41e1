"""The choice among fitted models: the simplest that the data support."""

import numpy as np
from scipy.special import fdtri

from cutfem_vp.rheology import Casson, SouzaMendesDutra
from cutfem_vp.rheometry.regression import (
    BEST_PRECISION,
    POLYMER_LAWS,
    SIGNIFICANCE,
    Estimate,
    flow_curve,
)

PLATEAU_IN_SIGHT = 0.1
"""The least share of its zero-shear viscosity that a polymer's law keeps at the lowest rate."""
LEVEL = 0.1
"""A slope of log stress over log rate under which the curve counts as level."""


def choose(estimates: list[Estimate]) -> Estimate:
    """The simplest of Herschel and Bulkley's family, unless a law from outside it does better.

    Those laws are not its special cases, so fewer parameters alone do not speak for them.
    """
    by_kind = {each.kind: each for each in estimates}
    family = [each for each in estimates if each.kind not in (Casson, *POLYMER_LAWS)]
    best = simplest(family or estimates)
    casson = by_kind.get(Casson)
    if casson and "yield_stress" in best.names and _variance(casson) < _variance(best):
        best = casson
    yielding = by_kind.get(SouzaMendesDutra)
    is_level = yielding is not None and _levels_off(yielding)
    tried = [each for each in estimates if each.kind in POLYMER_LAWS]
    polymers = list(filter(_shows_plateau, tried))
    if best is yielding and not is_level:  # only a bend towards a plateau speaks for it
        polymers = polymers or tried
    if not polymers:
        return best
    polymer = simplest(polymers)
    # Souza Mendes and Dutra's law has a plateau too, so its yield stress must be borne out: by a
    # closer fit, or by a stress that levels off where the polymer's law misses systematically.
    if (yielding and _is_closer(yielding, polymer)) or (is_level and polymer.inflation > 1):
        return best
    if best is yielding and not is_level:
        return polymer
    return polymer if _is_closer(polymer, best, polymer.inflation) else best


def polymer_rival(best: Estimate, estimates: list[Estimate], strictly: bool) -> Estimate | None:
    """A law with no yield stress that fits significantly better; unless `strictly`, or as well."""
    polymers = [each for each in estimates if each.kind in POLYMER_LAWS]
    if not polymers:
        return None
    rival = min(polymers, key=_variance)
    stands = _is_closer(rival, best, rival.inflation) if strictly else not _is_closer(best, rival)
    return rival if stands else None


def simplest(estimates: list[Estimate]) -> Estimate:
    """The one with the fewest parameters that no richer one improves on."""

    def is_improved(simple: Estimate, rich: Estimate) -> bool:
        # Slip and start-up mimic a plateau, so ask for more.
        inflation = rich.inflation if "zero_shear_viscosity" in rich.names else 1.0
        return 0 < rich.freedom < simple.freedom and _is_closer(rich, simple, inflation)

    ranked = sorted(estimates, key=lambda each: (len(each.unknowns), each.rms))
    return next(each for each in ranked if not any(is_improved(each, rich) for rich in ranked))


def _levels_off(fit: Estimate) -> bool:
    stress = flow_curve(fit.kind, fit.values)
    return bool(np.any(stress(1.01 * fit.rates) < 1.01**LEVEL * stress(fit.rates)))


def _shows_plateau(fit: Estimate) -> bool:
    viscosity = (fit.curve.stress * (1 + fit.residuals) / fit.rates).max()
    return bool(viscosity > PLATEAU_IN_SIGHT * fit.values["zero_shear_viscosity"])


def _is_closer(fit: Estimate, other: Estimate, inflation: float = 1.0) -> bool:
    """By the F-test, as if it had at least one parameter more."""
    extra = max(other.freedom - fit.freedom, 1)
    gain = (other.rms**2 - fit.rms**2) / extra
    noise = inflation * max(fit.rms, BEST_PRECISION) ** 2 / fit.freedom
    return bool(gain > noise * fdtri(extra, fit.freedom, 1 - SIGNIFICANCE))


def _variance(fit: Estimate) -> float:
    return fit.rms**2 / fit.freedom
