"""A paste slips on the smooth wall of a capillary. How much of its flow is slip? In SI units."""

from math import pi

import cutfem_vp as vp

RADIUS, WALL_STRESS = 1e-3, 200.0
smooth = vp.Slip(yield_stress=40, friction=2e5)
bore = vp.Cylinder(center=(0, 0, 0), radius=RADIUS)
capillary = vp.Case(
    domain=vp.Domain(lower=(-1.1e-3, -1.1e-3, 0), upper=(1.1e-3, 1.1e-3, 1e-3), periodic=("z",)),
    fluid=vp.Bingham(viscosity=20, yield_stress=100, body_force=(0, 0, 2 * WALL_STRESS / RADIUS)),
    bodies=[vp.Body(name="bore", shape=bore, fluid_inside=True, slip=smooth)],
)
result = vp.solve(capillary, accuracy="0.2%")
speed = result.slip["bore"].mean_speed
share = pi * RADIUS**2 * speed / result.flow_rate
print(f"It slips at {1e3 * speed:.2f} mm/s, which is {share:.0%} of the flow.")

assert abs(speed / ((WALL_STRESS - smooth.yield_stress) / smooth.friction) - 1) < 0.002
