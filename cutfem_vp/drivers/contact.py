"""Holding a free body that rests on a wall.

No force moves it, since the fluid's resistance in the contact is infinite. A grid would let it
creep, more slowly with each refinement, and so never reach an accuracy.
"""

from dataclasses import replace

import numpy as np

from cutfem_vp.cases.case import unchecked
from cutfem_vp.drivers.relay import Solver, relay
from cutfem_vp.job import Job
from cutfem_vp.results.result import Result


def hold_resting(solve: Solver, job: Job) -> Result:
    case = job.case
    resting = {contact.body: contact.other for contact in case.contacts if contact.is_resting}
    if not resting:
        return solve(job)
    bodies = [
        body.replace(force=None, torque=None, pivot=body.center) if body.name in resting else body
        for body in case.bodies
    ]
    reference = case.reference.replace(speed=case.flow_scales.speed)  # for the same regularization
    with unchecked():
        fixed = case.replace(bodies=bodies, reference=reference)

    def freed(result: Result) -> Result:
        still, spin = np.zeros(case.dimension), np.zeros(3)
        held = {
            name: replace(body, velocity=still, angular_velocity=spin, held=True, power=0.0)
            for name, body in result.bodies.items()
            if name in resting
        }
        with unchecked():
            given = result.case.replace(bodies=case.bodies, reference=case.reference)
        contact = list(next(iter(resting.items())))
        return replace(result, case=given, bodies=result.bodies | held, contact=contact)

    return relay(solve, replace(job, case=fixed), freed)
