"""A free ellipse turns in a shear flow. Jeffery's quarter turn takes (r + 1 / r) pi / 2."""

import numpy as np

import cutfem_vp as vp

ratio = 1.5
ellipse = vp.Ellipsoid(center=(0, 0), semi_axes=(0.5, 0.5 / ratio))
case = vp.Case(
    domain=vp.Domain(lower=(-8, -8), upper=(8, 8), periodic=["x"]),
    fluid=vp.Newtonian(viscosity=1),
    bodies=[vp.Body(name="ellipse", shape=ellipse, force=(0, 0))],
    boundaries=vp.Boundaries(default=vp.Boundary(type="wall", value=("y", 0))),
    time=vp.Time(end=(ratio + 1 / ratio) * np.pi / 2),
)
result = vp.solve(case, accuracy="2%")
vp.plot.paths(result).save("tumbling.png", overwrite=True)

angle = np.degrees(result.bodies["ellipse"].rotation[2])
print(f"it has turned by {angle:.2f} degrees in {result.statistics['steps']} steps")
assert abs(angle / -90 - 1) < 0.01
