"""A cylinder in a stream of Bingham fluid: its drag, its yield envelope, a picture and a file."""

import cutfem_vp as vp

result = vp.solve(vp.cases.cylinder(bingham=340.7), n=16)
print(result.table())

width, length = result.yielded_region().extent
print(f"\nThe fluid flows within an envelope {width:.2f} diameters wide and {length:.2f} long.")

vp.plot.panels(result).save("cylinder.png", overwrite=True)
result.save("cylinder.vtkhdf", overwrite=True)

assert abs(result.drag_coefficient / 4253.6 - 1) < 0.005  # the converged body-fitted value
