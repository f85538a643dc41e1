"""Moving a state from one hierarchy to another, with its mass and momentum.

A cell that both have keeps its value. One that is no longer covered takes its children's mean,
and a new one is interpolated from its parent. Walls are on the finest level of both.
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import corners
from cutfem_vp.eb.hierarchy.transfer import Transfer
from cutfem_vp.eb.projection.grid.bricks import Bricks
from cutfem_vp.eb.projection.grid.composite_cells import CompositeCells
from cutfem_vp.eb.projection.grid.interpolation import (
    BoundedInterpolation,
    from_children,
    from_parent,
    shape_factors,
)
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.stepping import initial
from cutfem_vp.eb.projection.stepping.state import State


def _cells_of(operators: Operators) -> CompositeCells:
    assert isinstance(operators.grid.cells, CompositeCells)
    return operators.grid.cells


def _conserved(state: State) -> list[Array]:
    """The fields of the cells. On the move, vectors are per volume if density varies."""
    return [*state.velocity, *state.acceleration, state.density]


class Departure:
    """Collective. A state that has left its grid, whose memory is then free for the next."""

    def __init__(self, operators: Operators, state: State) -> None:
        cells = _cells_of(operators)
        self._bricks, self._state = cells.bricks, state
        operators.nodal.lattice.fill(state.pressure)
        for vector in (state.velocity, state.acceleration) if operators.density_varies else ():
            vector *= state.density
        for level, covered in cells.by_level(cells.members & cells.covered):
            means = Transfer(
                cells.comm, covered, *from_children(cells.bricks, level, cells.indices(covered))
            )
            for values in _conserved(state):
                means.pull(values, values)

    def arrive(self, operators: Operators) -> State:
        old, new, cells = self._state, initial.state_at_rest(operators), _cells_of(operators)
        new.time, new.step, new.dt = old.time, old.step, old.dt
        new.drives[:] = old.drives
        for level, members in reversed(list(cells.by_level(cells.members))):
            indices = cells.indices(members)
            before = self._bricks.address(level, indices)
            kept = before >= 0
            copy = Transfer(cells.comm, members[kept], before[kept])
            stencil = from_parent(cells.bricks, level, indices[~kept])
            interpolate = BoundedInterpolation(cells.bricks, members[~kept], stencil)
            for target, source in zip(_conserved(new), _conserved(old), strict=True):
                copy.pull(target, source)
                interpolate(target)
        for vector in new.velocity, new.acceleration:
            vector *= operators.grid.fluid / (new.density if operators.density_varies else 1)

        nodes = np.flatnonzero(operators.projection.poisson.active)
        places = cells.indices(nodes) * cells.scales(nodes)[:, None]
        _at_nodes(self._bricks, nodes, places).pull(new.pressure, old.pressure)
        initial.use_density(operators, new)
        return new


def _at_nodes(bricks: Bricks, rows: Array, places: Array) -> Transfer:
    """A multilinear field's values at nodes of the finest level."""
    cells = np.minimum(places, bricks.counts[-1] - 1)
    levels, addresses = bricks.leaf_address(cells)
    scales, steps = 2 ** (bricks.depth - levels)[:, None], corners(bricks.dimension)
    within = places / scales - cells // scales
    on_corner = np.all(within == 0, axis=1)
    weights = shape_factors(steps, within[~on_corner]).prod(axis=2)
    others = addresses[~on_corner, None] + steps @ bricks.strides
    return Transfer(
        bricks.comm,
        np.append(rows[on_corner], np.repeat(rows[~on_corner], len(steps))),
        np.append(addresses[on_corner], others),
        np.append(np.ones(on_corner.sum()), weights),
    )
