"""Whether a fluid's inertia is slight enough for its flow to be a series of steady ones."""

import numpy as np

from cutfem_vp.arrays import norm
from cutfem_vp.cases.analysis.equipment import is_speed_imposed
from cutfem_vp.cases.analysis.free_bodies import check_one_density
from cutfem_vp.cases.case import Case
from cutfem_vp.errors import InputError
from cutfem_vp.results.measures.integrals import own_cells
from cutfem_vp.results.measures.probing import probe
from cutfem_vp.results.result import Result


class InertiaMatters(InputError):
    """A solver that follows inertia may take over."""


def refusal(case: Case, finding: str) -> InertiaMatters:
    weight = ", with each body's buoyant weight as its force" * bool(case.fluid.gravity)
    cure = f"use the solver 'transient', or set it to 0 to leave inertia out{weight}"
    if not case.needs_paths:
        cure += "; or use 'projection', which keeps the bodies in their place; or remove [time]"
    problem = f"paths are followed in creeping flow only, and here {finding}"
    return InertiaMatters("fluid.density", f"{problem}; {cure}")


def check_creeping(case: Case) -> None:
    """Refuse what is plain before any solve."""
    check_one_density(case, "paths")
    for index, body in enumerate(case.bodies):
        if body.density and body.is_free:
            problem = "a body has no inertia along creeping paths; use the solver 'transient'"
            raise InertiaMatters(f"bodies.{index}.density", problem)
    scales, fluid = case.flow_scales, case.resolved_fluid
    reynolds = fluid.density * scales.speed * scales.length / fluid.law()(scales.rate)[0]
    if reynolds > 1 and is_speed_imposed(case):
        raise refusal(case, f"inertia matters (Re {reynolds:.3g})")


def kinetic_energy(flow: Result, density: float) -> float:
    """Collective: what the flow would have at this density."""
    if not density:
        return 0.0
    squares = sum(
        volumes @ np.nan_to_num(norm(probe(flow, centers).velocity)) ** 2
        for centers, volumes in own_cells(flow)
    )
    return float(density * flow.comm.allreduce(squares) / 2)


def inertial_error(flow: Result, energy: float, rate: float) -> float:
    """The time that the flow would take to settle, over the time in which it is changed."""
    if not energy:
        return 0.0
    if is_speed_imposed(flow.case):
        rate = max(rate, flow.case.flow_scales.rate)
    return 2 * energy * rate / (flow.dissipation or 1e-300)
