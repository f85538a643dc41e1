"""Bingham flow in a pipe with no regularization: a rigid plug, which still bears a stress."""

from math import pi

import cutfem_vp as vp

PLUG = 0.5  # its radius, in a pipe of radius 1 whose stress equals the radius
pipe = vp.Case(
    domain=vp.Domain(lower=(-1.1, -1.1, 0), upper=(1.1, 1.1, 0.5), periodic=("z",)),
    fluid=vp.Bingham(viscosity=1, yield_stress=PLUG, regularization=0, body_force=(0, 0, 2)),
    bodies=[vp.Body(shape=vp.Cylinder(center=(0, 0, 0), radius=1), fluid_inside=True)],
)
result = vp.solve(pipe, accuracy="0.05%")
plug = result.sample([0.25, 0, 0])
print(f"Flow rate {result.flow_rate:.5f}.")
print(f"In the plug the stress is {plug.stress:.2f}, at a strain rate of {plug.strain_rate}.")

buckingham = pi / 4 * (1 - 4 / 3 * PLUG + PLUG**4 / 3)
assert abs(result.flow_rate / buckingham - 1) < 0.0005
assert plug.strain_rate == 0 < plug.stress < PLUG
