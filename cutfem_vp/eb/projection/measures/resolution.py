"""What the flow at the end of a run shows that the grid has missed."""

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.measures.integrals import Integrals
from cutfem_vp.results.solution import Solution

LAYER_CELLS = 2.0
"""Thinner sheared layers draw a warning."""
IN_GAPS = 1 / 3
"""With more of its dissipation in unresolved gaps, a result can be wrong by any factor."""


def judge_resolution(result: Solution, integrals: Integrals, velocity: Array) -> None:
    """Collective. Warn of thin sheared layers, and fail a flow that an unresolved gap rules."""
    if not result.converged:
        return
    cure = "raise n until the answer settles"
    if result.case.time is None:
        cure += ", or use the solver 'steady'"
    fraction, place = integrals.dissipation_in_gaps(velocity)
    if fraction > IN_GAPS:
        result.converged = False
        result.message = (
            f"{fraction:.0%} of the dissipation is in a gap too narrow for the grid, near "
            f"({', '.join(f'{x:.4g}' for x in place)}), so forces and pressures are wrong; {cure}"
        )
    elif (cells := integrals.layer_thickness(velocity)) < LAYER_CELLS:
        result.warnings.append(
            f"the sheared layers are only about {cells:.2f} cells thick, so velocities and plugs "
            f"are not resolved; {cure}"
        )
