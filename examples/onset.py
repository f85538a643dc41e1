"""What pressure gradient restarts a square duct full of gel, and how does the gel start to move?"""

from math import pi, sqrt

import cutfem_vp as vp

SIDE, YIELD_STRESS, GRADIENT = 0.05, 30.0, 2000.0
duct = vp.Case(
    domain=vp.Domain(lower=(0, 0, 0), upper=(SIDE, SIDE, SIDE), periodic="z", mirror=("x", "y")),
    fluid=vp.Bingham(viscosity=0.1, yield_stress=YIELD_STRESS, body_force=(0, 0, GRADIENT)),
)
limit = vp.onset(duct)
print(f"It takes {limit.load_factor * GRADIENT:.0f} Pa/m.")
print(f"At {GRADIENT:.0f} Pa/m, only a gel under {limit.critical_yield_stress:.1f} Pa would move.")
vp.plot.panels(limit, show="speed").save("mechanism.png", overwrite=True)

# Mosolov and Myasnikov: the gel slides as a square with round corners.
assert abs(limit.load_factor * GRADIENT / ((2 + sqrt(pi)) * YIELD_STRESS / SIDE) - 1) < 0.005
assert not limit.moves
