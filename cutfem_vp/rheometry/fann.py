"""The Fann 35 viscometer, with its usual rotor, bob and spring (R1, B1, F1)."""

from collections.abc import Callable

import numpy as np

from cutfem_vp.arrays import Array

BOB_RADIUS, ROTOR_RADIUS = 17.245e-3, 18.415e-3
STRESS_PER_DEGREE = 0.5107
SPEEDS = {600, 300, 200, 100, 60, 30, 20, 10, 6, 3, 2, 1}

_STRESS_RATIO = (BOB_RADIUS / ROTOR_RADIUS) ** 2
"""The stress at the rotor over that at the bob."""
RATE_PER_RPM = 2 * (2 * np.pi / 60) / (1 - _STRESS_RATIO)
"""The nominal rate: that of a Newtonian fluid at the bob."""


def wall_rates(stress: Callable[[Array], Array], nominal: Array) -> Array:
    """The true rates at the bob, for a fluid with the flow curve `stress`.

    The stress falls as 1 / r^2 across the gap, so the rotor turns at 1/2 of the integral of the
    rate over ln(stress), from the rotor to the bob. Fluid that has not yielded adds nothing.
    """
    rates = np.geomspace(1e-4 * nominal.min(), 1e3 * nominal.max(), 4000)
    levels = np.log(stress(rates))
    integral = np.append(0, np.cumsum((rates[1:] + rates[:-1]) / 2 * np.diff(levels)))
    across = integral - np.interp(levels + np.log(_STRESS_RATIO), levels, integral)
    return np.interp(nominal, across / (1 - _STRESS_RATIO), rates)
