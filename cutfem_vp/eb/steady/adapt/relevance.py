"""How much an error in each tile matters to the answers."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.cut.cutting import Cutting, holds_edge
from cutfem_vp.eb.steady.forms.dirichlet import Dirichlet

_REACH = 8
"""In collars: the flow this near a body sets its load."""


def relevance(
    cutting: Cutting, dissipations: Array, dissipation: float, has_answers: bool, is_duct: bool
) -> Array:
    """What turns each tile's error in energy into a relative one."""
    problem, grid = cutting.problem, cutting.space.grid
    sizes = np.minimum(grid.widths.max(axis=1), 1)
    if not has_answers:  # the velocity errs by one power of the cell width less than its slopes
        return sizes / dissipation
    # Bodies that take a small part of the power are held to the dissipation around them.
    is_near = np.zeros(len(grid), bool)
    for body, wall in enumerate(problem.case.walls):
        if not wall.body.fluid_inside:
            is_near |= (
                problem.distance(grid.lower + grid.widths / 2, [body])
                < _REACH * problem.collars[body] + sizes
            )
    around = 2 * total(grid.comm, float(dissipations[is_near].sum()))
    weights = 1 / np.where(is_near, np.clip(around, 1e-3 * dissipation, dissipation), dissipation)
    # Where two faces' velocities clash the energy is infinite, but no load on a body feels it.
    faces = sum(
        grid.on_side(side.axis, side.side)
        for side in problem.frame.sides
        if not (side.is_mirror or side.is_open)
    )
    return weights if is_duct else weights * np.where(faces > 1, sizes, 1)


def at_sharp_edges(cutting: Cutting, nodes: Space) -> Array:
    """Marks the tiles that hold a body's edge or corner, and those that share a node with one."""
    grid, flags = cutting.space.grid, nodes.zeros(1)
    tiles = np.flatnonzero(cutting.touching.any(axis=1))
    is_edge = holds_edge(cutting.problem, grid.lower[tiles], grid.widths[tiles])
    flags[0, nodes.tile_slots[tiles[is_edge]]] = 1
    return nodes.constrain(nodes.assemble(flags))[0, nodes.tile_slots].any(axis=1)


def port_areas(cutting: Cutting, dirichlet: Dirichlet) -> tuple[Array, Array]:
    """Each tile's part of the area of an inlet or an outlet, and whether it is at the rim."""
    grid, sides = (
        cutting.space.grid,
        [side for side in cutting.problem.frame.sides if not side.is_mirror],
    )
    parts, faces = np.zeros(len(grid)), sum(grid.on_side(side.axis, side.side) for side in sides)
    for side in sides:
        areas = np.zeros(len(grid))
        for batch in cutting.sides[side.axis, side.side]:
            np.add.at(areas, batch.tiles, batch.volumes.sum(axis=1))
        flows = side.is_open or any(given[:, side.axis].any() for given in dirichlet.given[side])
        area, flows = total(grid.comm, np.array([areas.sum(), flows]))
        if area and flows and not side.has_uniform_pressure:
            parts += areas / area
    return parts, cutting.touching.any(axis=1) | (faces > 1)
