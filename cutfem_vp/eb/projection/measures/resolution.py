"""What the flow at the end of a run shows that the grid has missed."""

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.measures.integrals import Integrals
from cutfem_vp.results.result import Result

LAYER_CELLS = 3.0
"""Thinner sheared layers draw a warning: it takes three cells to show how a profile bends."""
IN_GAPS = 1 / 3
"""With more of its dissipation in unresolved gaps, a result can be wrong by any factor."""


def judged(result: Result, integrals: Integrals, velocity: Array) -> Result:
    """Collective. Warn of thin sheared layers, and fail a flow that an unresolved gap rules."""
    if not result.converged:
        return result
    cure = "raise n until the answer settles"
    if result.case.time is None:
        cure += ", or use the solver 'steady'"
    fraction, place = integrals.dissipation_in_gaps(velocity)
    if fraction > IN_GAPS:
        return result.failed(
            f"{fraction:.0%} of the dissipation is in a gap too narrow for the grid, near "
            f"({', '.join(f'{x:.4g}' for x in place)}), so forces and pressures are wrong; {cure}"
        )
    if (cells := integrals.layer_thickness(velocity)) < LAYER_CELLS:
        return result.warning(
            f"the sheared layers are only about {cells:.2f} cells thick, so velocities and plugs "
            f"are not resolved; {cure}"
        )
    return result
