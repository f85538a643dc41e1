"""What a gauge owes to the place of the yield surface, and to stresses that are in dispute."""

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.adapt.duals import own_probes
from cutfem_vp.eb.steady.report.flow import SplineFlow
from cutfem_vp.eb.steady.report.plugs import Plugs
from cutfem_vp.results.answers.gauge import Gauge

_MISPLACED = 0.2
"""In tiles: how far a yield surface lies from its true place, on the whole."""


def errors_of_plugs(flow: SplineFlow, plugs: Plugs | None, gauge: Gauge) -> Array:
    """Collective: for each of the rank's tiles."""
    problem, grid = flow.problem, flow.space.grid
    errors, length = np.zeros(len(grid)), problem.scales.length
    if plugs is None:
        return errors
    whole = problem.area_scale * length * 2 ** len(problem.frame.mirrors)
    doubtful = plugs.disputed + _MISPLACED * plugs.volumes * plugs.is_crossed
    errors += abs(gauge.weight("yielded_volume")) * whole * doubtful
    for probes, tiles in own_probes(flow, gauge):
        np.add.at(
            errors, tiles, probes.fronts * _MISPLACED * length * grid.widths[tiles].max(axis=1)
        )
        if grid.comm.allreduce(len(tiles)) == 1:
            point, doubt = (
                total(grid.comm, each.sum(axis=0, keepdims=True))
                for each in (probes.points, probes.doubts)
            )
            errors += doubt * _around(flow, plugs, point)
        else:
            np.add.at(errors, tiles, probes.doubts)
    return errors


def _around(flow: SplineFlow, plugs: Plugs, point: Array) -> Array:
    """Shares for the tiles from a point to the nearest sheared layer, most for the widest.

    The ringing in a plug comes from that layer, and dies away cell by cell.
    """
    grid = flow.space.grid
    distances = norm(point - point.clip(grid.lower, grid.lower + grid.widths))
    sheared = distances[plugs.yielded >= plugs.volumes.clip(1e-300)]
    reach = 2 * min(grid.comm.allgather(sheared.min(initial=np.inf)))
    shares = (distances <= reach) * plugs.volumes * grid.widths.max(axis=1)
    return shares / max(total(grid.comm, float(shares.sum())), 1e-300)
