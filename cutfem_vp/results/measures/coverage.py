"""Whether a flow stays at the strain rates at which its fluid was measured."""

import numpy as np

from cutfem_vp.results.measures.integrals import own_cells
from cutfem_vp.results.measures.probing import probe
from cutfem_vp.results.solution import Solution

MUCH = 0.2
"""The share of the dissipation beyond the data at which a run warns."""


def dissipation_outside(result: Solution, low: float, high: float) -> tuple[float, float]:
    """The shares of the dissipation at strain rates below `low`, and above `high`."""
    sums = np.zeros(3)
    for centers, volumes in own_cells(result):
        fields = probe(result, centers)
        rate, power = fields.strain_rate, np.nan_to_num(fields.stress * fields.strain_rate)
        sums += np.array([power * (rate < low), power * (rate > high), power]) @ volumes
    below, above, total = result.comm.allreduce(sums)
    return (float(below / total), float(above / total)) if total > 0 else (0.0, 0.0)


def extrapolation_warnings(result: Solution) -> list[str]:
    measured = result.case.fluid.measured
    if measured is None or result.at_rest or result.is_limit:
        return []
    low, high = measured.rates
    below, above = dissipation_outside(result, low, high)
    if below + above < MUCH:
        return []
    sides = [side for side, share in (("lower", below), ("higher", above)) if share > MUCH / 4]
    return [
        f"{below + above:.0%} of the dissipation is at strain rates outside the fluid's data, "
        f"which cover {low:.4g} to {high:.4g} 1/s; measure at {' and '.join(sides)} rates"
    ]
