"""A paddle stirs a paste. With inertia the flow is steady only in its frame, which is found."""

import cutfem_vp as vp

SPIN = 10.5
tank = vp.Body(name="tank", shape=vp.Sphere(center=(0, 0), radius=0.1), fluid_inside=True)
paddle = vp.Body(name="paddle", shape=vp.Box(lower=(-0.05, -0.004), upper=(0.05, 0.004)))
mixer = vp.Case(
    domain=vp.Domain(lower=(-0.105, -0.105), upper=(0.105, 0.105)),
    fluid=vp.HerschelBulkley(yield_stress=15, consistency=3, flow_index=0.5, density=1000),
    bodies=[tank, paddle.replace(angular_velocity=SPIN)],
    grid=vp.Grid(spacing=0.003),
)
result = vp.solve(mixer)
power = result.bodies["paddle"].power
print(f"In the frame of the {result.settings['frame']}, it takes {power:.2f} W per metre.")

# In a plane, holding the paddle and turning the tank backwards gives the same relative flow.
held = vp.solve(mixer.replace(bodies=[tank.replace(angular_velocity=-SPIN), paddle]))
ahead = [0, 0.04]
expected = held.sample(ahead).velocity - (SPIN * ahead[1], 0)
assert abs(result.sample(ahead).velocity - expected).max() < 0.01 * SPIN * 0.05
