"""What a field that the fluid does not feel adds to a solve."""

from functools import partial

import cutfem_vp as vp
from benchmarks.speed.design import _timed
from benchmarks.speed.rounds import Plan
from cutfem_vp.results.tables import Table


def section(plan: Plan) -> list[Table]:
    """Both are on one fixed grid. Heat spreads from the body at a Peclet number of 20."""
    rows, sphere = [], vp.cases.sphere()
    jobs = [
        ("cylinder", vp.cases.cylinder(), {"n": 32}),
        ("sphere, axisymmetric", sphere, {"n": 32}),
        ("sphere, in 3D", sphere, {"n": 10, "axisymmetric": False}),
    ]
    for name, case, options in jobs:
        plain = case.replace(domain=case.domain.replace(mirror=case.domain.mirror[:-1]))
        spread = case.scales.speed * case.scales.length / 20
        heat = {"diffusivity": spread, "on": {case.bodies[0].name: 1}}
        options = options | ({"n": 6} if plan.tiny else {})
        without, carrying = (
            _timed(partial(vp.solve, each, **options), plan.rounds or 3)[0]
            for each in (plain, plain.replace(fields={"temp": heat}))
        )
        rows.append(
            [name, f"{without:.2f} s", f"{carrying:.2f} s", f"{carrying / without - 1:.0%}"]
        )
    return [Table(rows, ["case", "no field", "a passive field", "added"])]
