"""The steady creeping case of one instant."""

from typing import Any

import numpy as np

from cutfem_vp.arrays import AXES, Array
from cutfem_vp.cases.analysis.mirrors import find_mirror
from cutfem_vp.cases.body import Body
from cutfem_vp.cases.boundaries import Boundary
from cutfem_vp.cases.case import Case, unchecked
from cutfem_vp.cases.drives import varying_numbers, with_numbers
from cutfem_vp.cases.tables import Initial
from cutfem_vp.errors import InputError
from cutfem_vp.formula import at_time, depends_on_time, evaluate
from cutfem_vp.rheology.fluid import Fluid


def snapshot(case: Case, bodies: list[Body], time: float) -> Case:
    """With these bodies, and those of the case's mirrors that still hold."""
    tables = dict(case) | with_numbers(case, lambda number: number.at(time))

    def now[T: Boundary](table: T) -> T:
        varies = table.value is not None and depends_on_time(table.value)
        return table.replace(value=at_time(table.value, time)) if varies else table

    faces = {name: now(face) for name, face in tables["boundaries"] if face is not None}
    still = case.replace(
        domain=case.domain.replace(mirror=()),
        fluid=_creeping(tables["fluid"], time),
        bodies=[body.at(time) for body in bodies],
        boundaries=case.boundaries.replace(**faces),
        ports=[now(port) for port in tables["ports"]],
        reference=case.reference.replace(drag=None),  # which may need a speed, or a density
        time=None,
        initial=Initial(),
        exact=None,
        outputs={},
    )
    if not (mirrors := [name for name in case.domain.mirror if _is_mirror(still, name)]):
        return still
    with unchecked():
        return still.replace(domain=still.domain.replace(mirror=mirrors))


def check_lasting_mirrors(case: Case) -> None:
    """Refuse a mirror that the formulas of its drives break, though their peaks keep it."""
    is_open = any(varying_numbers(case)) or any(body.formulas for body in case.bodies)
    for time in case.time.end * (np.sqrt([2, 3, 5, 7]) % 1) if case.time and is_open else ():
        kept = snapshot(case, list(case.bodies), time).domain.mirror
        for name in set(case.domain.mirror) - set(kept):
            problem = f"the drives are not symmetric in {name} at time {time:.3g}; remove it"
            raise InputError("domain.mirror", problem)


def _is_mirror(case: Case, name: str) -> bool:
    try:
        find_mirror(case, case.scales, AXES.index(name))
    except InputError:
        return False
    return True


def _creeping(fluid: Fluid, time: float) -> Fluid:
    """Without inertia, but with its weight."""
    force: Any = fluid.body_force and at_time(fluid.body_force, time)
    weight = fluid.density * np.array(fluid.gravity or 0.0)
    if weight.any():
        force = _plus(force or (0.0,) * len(weight), weight)
    return fluid.replace(density=0.0, gravity=None, body_force=force)


def _plus(field: Any, vector: Array) -> Any:
    if callable(field):
        return lambda points, time: evaluate(field, points, time) + vector
    return [f"({entry}) + {number}" for entry, number in zip(field, vector.tolist(), strict=True)]
