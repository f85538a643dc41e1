"""The taper of a die that needs the least pressure, found by SciPy from the adjoint's gradients."""

import numpy as np
from scipy.optimize import minimize

import cutfem_vp as vp


def die(r1=0.85, r2=0.7, r3=0.55):
    """A barrel of radius 1 narrows to 0.4 through three rings."""
    wall = [(1, -2), (1, 0), (r1, 0.25), (r2, 0.5), (r3, 0.75), (0.4, 1), (0.4, 2)]
    bore = vp.Revolution(profile=[(0, -2), *wall, (0, 2)])
    return vp.Case(
        domain=vp.Domain(lower=(-1.1, -1.1, -1), upper=(1.1, 1.1, 1.5)),
        fluid=vp.Bingham(viscosity=1, yield_stress=1),
        bodies=[vp.Body(shape=bore, fluid_inside=True)],
        boundaries={"z_lower": {"type": "flow-rate", "value": 0.5}, "z_upper": "outflow"},
    )


pressure = vp.Objective(die, "pressure_drop", accuracy="5%")
cone, _ = pressure(pressure.x0)


def excess(radii):
    """With the wall's bending as its price: without one, the best die is a step."""
    value, gradient = pressure(radii)
    bends = np.diff([1, *radii, 0.4], 2)
    return value / cone + bends @ bends, gradient / cone + 2 * np.convolve(
        bends, [1, -2, 1], "same"
    )


best = minimize(excess, pressure.x0, jac=True, method="SLSQP", bounds=[(0.4, 1)] * 3, tol=5e-3)
least = pressure.latest.values["pressure_drop"]
print(f"radii {best.x.round(3)}: a pressure drop of {least:.1f}, where a cone's is {cone:.1f}")
assert best.success and least < cone
