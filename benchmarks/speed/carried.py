"""What a field that the fluid does not feel adds to a solve."""

from functools import partial

import cutfem_vp as vp
from benchmarks.speed.design import _timed
from benchmarks.speed.rounds import Plan
from cutfem_vp.results.tables import Table


def section(plan: Plan) -> list[Table]:
    """Both are on one fixed grid. Heat spreads from the body at a Peclet number of 20."""
    rows = []
    for case, n in (vp.cases.cylinder(), 32), (vp.cases.sphere(), 12):
        plain = case.replace(domain=case.domain.replace(mirror=case.domain.mirror[:-1]))
        heat = {"diffusivity": 0.05, "on": {case.bodies[0].name: 1}}
        without, carrying = (
            _timed(partial(vp.solve, each, n=6 if plan.tiny else n), plan.rounds or 3)[0]
            for each in (plain, plain.replace(fields={"temp": heat}))
        )
        times = f"{without:.2f} s", f"{carrying:.2f} s"
        rows.append([case.name, *times, f"{carrying / without - 1:.0%}"])
    return [Table(rows, ["case", "no field", "a passive field", "added"])]
