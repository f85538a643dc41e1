"""Will a bead of 2 mm sink in a gel, and how fast? All in SI units."""

from math import pi

import cutfem_vp as vp

RADIUS, YIELD_STRESS = 1e-3, 5.0
gel = vp.HerschelBulkley(consistency=3.0, flow_index=0.5, yield_stress=YIELD_STRESS)
jar = vp.Domain(lower=(-4e-3, -4e-3, -6e-3), upper=(4e-3, 4e-3, 6e-3), mirror=("x", "y", "z"))
ball = vp.Sphere(center=(0, 0, 0), radius=RADIUS)

for material, density in ("glass", 2500), ("steel", 7800):
    weight = (density - 1000) * 9.81 * 4 / 3 * pi * RADIUS**3  # less the buoyancy
    bead = vp.Body(name="bead", shape=ball, force=(0, 0, -weight))
    found = vp.solve(vp.Case(domain=jar, fluid=gel, bodies=[bead]), n=8).bodies["bead"]
    if found.held:
        print(f"A {material} bead is held by the yield stress.")
    else:
        print(f"A {material} bead sinks at {-1e3 * found.velocity[2]:.2g} mm/s.")

    # Beris et al. (1985): a sphere is held once this yield number passes 0.143.
    assert found.held == (2 * pi * RADIUS**2 * YIELD_STRESS / weight > 0.143)
