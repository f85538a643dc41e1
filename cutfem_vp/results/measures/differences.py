"""How far one result's fields lie from another's."""

import numpy as np

from cutfem_vp.arrays import norm
from cutfem_vp.results.measures.integrals import own_cells
from cutfem_vp.results.measures.probing import probe
from cutfem_vp.results.measures.yielding import delta_of
from cutfem_vp.results.solution import Solution


def field_differences(result: Solution, reference: Solution) -> dict[str, float]:
    """Over the cell centres of `result` at which both have fluid.

    Each `_rms` is relative to the reference's own root mean square. Velocity is taken relative
    to any uniform stream, and pressure where both have yielded, less its mean there.
    """
    case, comm = reference.case, reference.comm
    stream = 0.0 if case.stream is None else case.stream
    sums, pressures, largest = np.zeros(6), np.zeros(5), 0.0
    for centers, volumes in own_cells(result):
        ours, theirs = probe(result, centers), probe(reference, centers)
        wet = ours.in_fluid & theirs.in_fluid
        slip = norm(ours.velocity - theirs.velocity)
        yielded = [each.yield_deviation > delta_of(reference) for each in (ours, theirs)]
        integrands = [
            np.ones(len(centers)),
            slip**2,
            norm(theirs.velocity - stream) ** 2,
            (ours.strain_rate - theirs.strain_rate) ** 2,
            theirs.strain_rate**2,
            yielded[0] != yielded[1],
        ]
        sums += np.array(integrands)[:, wet] @ volumes[wet]
        largest = max(largest, slip[wet].max(initial=0.0))
        gap, pressure = ours.pressure - theirs.pressure, theirs.pressure
        flowing = yielded[0] & yielded[1]
        moments = np.array([np.ones(len(centers)), gap, gap**2, pressure, pressure**2])
        pressures += moments[:, flowing] @ volumes[flowing]

    volume, slip_square, speed_square, rate_gap, rate_square, disputed = comm.allreduce(sums)
    with np.errstate(invalid="ignore", divide="ignore"):
        pressures = comm.allreduce(pressures)
        _, gap_mean, gap_square, mean, square = pressures / pressures[0]
        # A uniform pressure has no variance to compare with; the viscous stress then stands in.
        variance = max(square - mean**2, case.scales.stress**2)
        differences = {
            "velocity_rms": np.sqrt(slip_square / speed_square),
            "velocity_max": max(comm.allgather(largest)) / case.scales.speed,
            "strain_rate_rms": np.sqrt(rate_gap / rate_square),
            "pressure_rms": np.sqrt(np.maximum(gap_square - gap_mean**2, 0) / variance),
        }
    if case.fluid.yield_limit:
        differences["yield_state"] = disputed / volume
    return {key: float(value) for key, value in differences.items()}
