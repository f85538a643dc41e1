"""The compatibility condition of sealed pockets: connected fluid that touches no open face."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError

QUADRATURE_LOSS = 0.02
"""The fraction of the flow across a pocket's boundary that its quadrature may leave unbalanced."""


def check_sealed_pockets(net: Array, gross: Array, through_a_cell: float) -> None:
    """Refuse a net inflow to any pocket, which no incompressible flow can take up.

    For each pocket, `net` integrates the inflow over its boundary, and `gross` the magnitude.
    `through_a_cell` is the flow through one cell's face at the case's speed, in the same units:
    it keeps rounding from counting where nothing crosses the boundary.
    """
    if np.any(np.abs(net) > QUADRATURE_LOSS * (gross + through_a_cell)):
        problem = "a moving wall or an inflow squeezes sealed fluid, which has no way out"
        cure = "open a passage, make a face 'outflow', or raise n if the grid misses a gap"
        raise InputError("boundaries", f"{problem}; {cure}")
