"""The strain rates at which a flow dissipates, and whether its fluid was measured at them."""

from collections.abc import Iterator

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.results.measures.integrals import own_cells
from cutfem_vp.results.measures.probing import probe
from cutfem_vp.results.solution import Solution

MUCH = 0.2
"""The share of the dissipation beyond the data at which a run warns."""


def _powers(result: Solution) -> Iterator[tuple[Array, Array]]:
    """The strain rate and the dissipation of this rank's cells, a slab at a time."""
    for centers, volumes in own_cells(result):
        fields = probe(result, centers)
        yield fields.strain_rate, volumes * np.nan_to_num(fields.stress * fields.strain_rate)


def negligible_rate(result: Solution, share: float) -> float:
    """The strain rate under which the flow has at most this share of its dissipation."""
    rates = result.case.flow_scales.rate * np.geomspace(1e-6, 1, 61)
    below = np.zeros(len(rates))
    for rate, power in _powers(result):
        below += (rate < rates[:, None]) @ power
    is_slight = result.comm.allreduce(below) <= share * (result.dissipation or 0.0)
    return float(rates[is_slight].max(initial=0.0))


def dissipation_outside(result: Solution, low: float, high: float) -> tuple[float, float]:
    """The shares of the dissipation at strain rates below `low`, and above `high`."""
    sums = np.zeros(3)
    for rate, power in _powers(result):
        sums += [power @ (rate < low), power @ (rate > high), power.sum()]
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
