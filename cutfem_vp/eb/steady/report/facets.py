"""What a gauge errs by because a STEP file's curved surfaces are solved on as flat facets."""

import numpy as np

from cutfem_vp.arrays import norm
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.cut.laws import law_of, viscosities
from cutfem_vp.eb.steady.forms.equations import Equations
from cutfem_vp.eb.steady.forms.vectors import Unknowns
from cutfem_vp.eb.steady.report.plugs import strain_rate


def facet_error(equations: Equations, state: Unknowns, dual: Unknowns) -> float:
    """Collective: the volume between the two, times the stress's work on the dual flow (Hadamard).

    The weight rises by one from each wall, so its slope spreads the wall's area over the collar.
    """
    problem, work = equations.problem, 0.0
    gaps = np.array([body.shape.solid_gap for body in problem.case.bodies]) / problem.scales.length
    if not gaps.any():
        return 0.0
    rigid, moved = (equations.motions.velocities(flow.motions) for flow in (state, dual))
    for batch in equations.cutting.batches:
        if batch.blended is not None:
            rate = strain_rate(batch.strain_jets(state.field, rigid))[1]
            power = viscosities(law_of(problem, batch)[0], rate)[0] * rate
            power *= strain_rate(batch.velocity(dual.field, moved))[1]
            areas = batch.volumes * norm(batch.blended.weights[:, 1 : 1 + problem.dimension].mT)
            gap = (equations.cutting.near[batch.tiles] * gaps).max(axis=1) / 2  # its mean
            work += gap @ np.sum(areas * power, axis=1)
    return total(equations.space.comm, float(work))
