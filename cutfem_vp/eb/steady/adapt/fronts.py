"""The yield surface: where it needs finer tiles, and what a gauge owes to its place."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.adapt.duals import own_probes
from cutfem_vp.eb.steady.forms.pockets import connected
from cutfem_vp.eb.steady.report.flow import SplineFlow
from cutfem_vp.eb.steady.report.plugs import Plugs
from cutfem_vp.results.answers.gauge import Gauge

_MISPLACED = 0.25
"""In tiles: how far a yield surface lies from its true place, on the whole."""
_DOUBT = {2: 0.05, 3: 0.25}
"""The part of each plug, and of all the yielded fluid, that the fields may leave in doubt."""
_FINEST = {2: 1 / 48, 3: 1 / 5}
"""In reference lengths: no narrower tile is split for the fields alone."""


def _doubtful(plugs: Plugs) -> Array:
    """The volume in each tile that may be on the wrong side."""
    return plugs.disputed + _MISPLACED * plugs.volumes * plugs.is_crossed


def _by_plug(flow: SplineFlow, plugs: Plugs, *amounts: Array) -> list[Array]:
    """Collective: for each tile in or beside a plug, each amount's sum over that whole plug."""
    comm, tiles = flow.space.comm, np.flatnonzero(plugs.is_near)
    labels = connected(flow.nodes, tiles)[flow.nodes.tile_slots[tiles, 0]]
    known = np.unique(np.concatenate(comm.allgather(np.unique(labels))))
    numbers, sums = np.searchsorted(known, labels), np.zeros((len(amounts), len(plugs.volumes)))
    for row, amount in zip(sums, amounts, strict=True):
        row[tiles] = total(comm, 1.0 * np.bincount(numbers, amount[tiles], len(known)))[numbers]
    return list(sums)


def unresolved(flow: SplineFlow, plugs: Plugs) -> Array:
    """Collective: all ranks' tiles that leave a plug's volume in doubt, or the yielded fluid's.

    Those with the most doubt come first.
    """
    grid, doubtful = flow.space.grid, _doubtful(plugs)
    doubt = _DOUBT[grid.dimension]
    is_vague = _by_plug(flow, plugs, doubt * (plugs.volumes - plugs.yielded) - doubtful)[0] < 0
    is_vague |= total(grid.comm, float(np.sum(doubt * plugs.yielded - doubtful))) < 0
    is_vague &= (doubtful > 0) & (grid.widths.max(axis=1) > _FINEST[grid.dimension])
    keys, doubts = (np.concatenate(grid.comm.allgather(a[is_vague])) for a in (grid.keys, doubtful))
    return keys[np.lexsort([keys, -doubts.astype(np.float32)])]


def errors_of_plugs(flow: SplineFlow, plugs: Plugs | None, gauge: Gauge) -> Array:
    """Collective: for each of the rank's tiles.

    A plug that is resolved unevenly has to stretch, which puts it at the yield stress. So what a
    probe finds is shared among all of its plug, or of that plug's surface, and most to wide tiles.
    """
    problem, grid = flow.problem, flow.space.grid
    if plugs is None:
        return np.zeros(len(grid))
    length, widths = problem.scales.length, grid.widths.max(axis=1)
    whole = problem.area_scale * length * 2 ** len(problem.frame.mirrors)
    errors = abs(gauge.weight("yielded_volume")) * whole * _doubtful(plugs)
    for probes, tiles in own_probes(flow, gauge):
        misplaced = probes.fronts * _MISPLACED * length * widths[tiles]
        doubts = probes.doubts * _coarseness(flow, plugs)[tiles]
        for amounts, takers in (misplaced, plugs.is_crossed), (doubts, plugs.is_near):
            found, shares = np.bincount(tiles, amounts, len(grid)), takers * plugs.volumes * widths
            sums, of_shares = _by_plug(flow, plugs, found, shares)
            errors += np.where(of_shares > 0, sums * shares / (of_shares + 1e-300), found)
    return errors


def _coarseness(flow: SplineFlow, plugs: Plugs) -> Array:
    """Each plug's mean cell over its thickness, up to 1: the part of ringing that a mean keeps."""
    widths, rigid = flow.space.grid.widths.max(axis=1), plugs.volumes - plugs.yielded
    area = plugs.is_crossed * plugs.volumes / widths
    cells, areas, volumes = _by_plug(flow, plugs, rigid * widths / 2, area, rigid)
    return np.minimum(cells * areas / np.maximum(volumes**2, 1e-300), 1)
