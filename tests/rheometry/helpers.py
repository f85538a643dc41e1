"""The curve 12 + 3.5 rate^0.45, as lines of a file."""

import re

import numpy as np
from pytest import approx

TRUE = {"yield_stress": 12, "consistency": 3.5, "flow_index": 0.45}
RATES = np.array([0.02, 0.1, 0.5, 2.125, 8, 30, 125.5, 500, 1250])
STRESSES = 12 + 3.5 * RATES**0.45


def rows(form, rates=RATES, factor=1.0):
    """`form` holds r for the rate, s for the stress, v for the viscosity and i for the point."""
    stresses = factor * (12 + 3.5 * rates**0.45)
    points = enumerate(zip(rates, stresses, strict=True), start=1)
    return "".join(
        form.format(i=i, r=r, s=s, v=s / r, mv=1e3 * s / r, ks=s / 1e3) + "\n"
        for i, (r, s) in points
    )


def commas(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text)


def assert_true(found, count=None, factor=1.0):
    wanted = TRUE | {"yield_stress": 12 * factor, "consistency": 3.5 * factor}
    assert {key: getattr(found.fluid, key) for key in TRUE} == approx(wanted, rel=1e-3)
    assert len(found.points()) == (count or len(RATES))


HEADER = "Shear rate [1/s],Shear stress [Pa]\n"
PLAIN = HEADER + rows("{r:g},{s:.3f}")
