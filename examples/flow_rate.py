"""What pressure pumps 20 litres of mud a second up the annulus around a drill pipe?"""

import cutfem_vp as vp

mud = vp.HerschelBulkley(
    yield_stress=8, consistency=0.6, flow_index=0.6, flow_rate="[0, 0, 20] L/s"
)
annulus = vp.Case(
    domain=vp.Domain(lower=(-0.11, -0.11, 0), upper=(0.11, 0.11, 0.02), periodic=("z",)),
    fluid=mud,
    bodies=[
        vp.Body(name="hole", shape=vp.Cylinder(center=(0, 0, 0), radius=0.108), fluid_inside=True),
        vp.Body(name="pipe", shape=vp.Cylinder(center=(0, -0.0267, 0), radius=0.0635)),
    ],
)
result = vp.solve(annulus, accuracy="0.3%")
gradient = -result.pressure_gradient[2]
print(f"The pressure falls by {gradient:.0f} Pa/m, to {result.error_estimate:.2%}.")

# On body-fitted meshes, 736.2 Pa/m gives 20.04 L/s.
assert abs(gradient / 736.2 - 1) < 0.003
