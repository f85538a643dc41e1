"""A rank's part of the mesh as plain arrays, and the values of nodal fields at any points.

DOLFINx's meshes and spaces each hold MPI communicators, of which a process has about 2,000. So a
result keeps this instead.
"""

from functools import cached_property

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.fem.forms.lattice import lattice_lines, tree_around
from cutfem_vp.fem.forms.space import TaylorHood
from cutfem_vp.fem.mesh.frame import Frame
from cutfem_vp.meshes.finder import CHUNK, Finder
from cutfem_vp.results.flow import Cells


class Locator:
    """Finds the cells of points. Those between the mesh and the true wall get the nearest cell."""

    def __init__(self, space: TaylorHood) -> None:
        self.frame, self.comm, self.dimension = space.frame, space.comm, space.dimension
        self.nodes, self.owned_nodes = space.nodes, space.owned_nodes
        self.cell_nodes = space.cell_nodes.copy()
        self.cell_numbers = np.array(space.mesh.topology.original_cell_index)
        """Among the cells that the mesh was made of."""
        local = np.arange(len(self.nodes), dtype=np.int32)
        self.global_nodes: Array = space.velocities.dofmap.index_map.local_to_global(local)
        self.lines = lattice_lines(space)
        self.reference, self._places = space.reference, self.nodes[self.cell_nodes]
        self._finder = Finder(space.mesh, 2, self._places)

    @cached_property
    def _boxes(self) -> list[tuple[Array, Array]]:
        low, high = self.nodes.min(axis=0, initial=np.inf), self.nodes.max(axis=0, initial=-np.inf)
        return self.comm.allgather((low - 0.05, high + 0.05))

    @cached_property
    def boxes(self) -> Cells:
        """Collective: see `tree_around`."""
        return tree_around(self.frame, np.vstack(self.comm.allgather(self._places.mean(axis=1))))

    def claim(self, points: Array) -> tuple[Array, Array, Array]:
        """Collective, of points that all ranks have: this one's, their cells, and where."""
        found, cells, local, depth = self._finder.locate(points)
        depths = np.full(len(points), -np.inf)
        depths[found] = depth
        own = np.argmax(self.comm.allgather(depths), axis=0)[found] == self.comm.rank
        return found[own], cells[own], local[own]

    def jets(self, cells: Array, local: Array) -> Array:
        """[point, value or derivative, node] of the cells' shape functions."""
        shapes = self.reference.jets(2, local)
        shapes[:, 1:] = np.linalg.solve(shapes[:, 1:] @ self._places[cells], shapes[:, 1:])
        return shapes

    def interpolate(self, nodal: Array, points: Array) -> Array:
        """Collective: [point, value or derivative, column] of a field with a row for each node."""
        comm = self.comm
        asked = [
            np.flatnonzero(np.all((points > a) & (points < b), axis=1)) for a, b in self._boxes
        ]
        questions = comm.alltoall([points[chosen] for chosen in asked])
        answers = comm.alltoall([self._evaluate(nodal, question) for question in questions])
        values = np.full((len(points), self.dimension + 1, nodal.shape[1]), np.nan)
        best = np.full(len(points), -np.inf)
        for chosen, (theirs, depth) in zip(asked, answers, strict=True):
            better = depth > best[chosen]
            values[chosen[better]], best[chosen[better]] = theirs[better], depth[better]
        return values

    def _evaluate(self, nodal: Array, points: Array) -> tuple[Array, Array]:
        values = np.zeros((len(points), self.dimension + 1, nodal.shape[1]))
        depths = np.full(len(points), -np.inf)
        for first in range(0, len(points), CHUNK):
            found, cells, local, depth = self._finder.locate(points[first : first + CHUNK])
            if not len(found):
                continue
            own = self.jets(cells, local) @ nodal[self.cell_nodes[cells]]
            values[first + found], depths[first + found] = own, depth
        return values, depths


def in_mesh(frame: Frame, points: Array) -> tuple[Array, Array]:
    """The mesh's points with the same flow, and the directions of its components at each."""
    arms = (points - frame.origin) / frame.length
    components = np.tile(frame.components, (len(points), 1, 1))
    if frame.is_axisymmetric:
        radial = arms * (1 - frame.basis[1])
        off_axis = norm(radial) > 1e-12
        components[off_axis, 0] = radial[off_axis] / norm(radial[off_axis])[:, None]
    return np.einsum("pij,pj->pi", components[:, : frame.dimension], arms), components
