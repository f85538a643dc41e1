"""The distributed mesh, its Taylor-Hood spaces, and which boundary each node lies on."""

from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, la
from mpi4py.MPI import Intracomm

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.ports import Opening
from cutfem_vp.fem.forms.compiling import compile_form
from cutfem_vp.fem.mesh.cells import Cells
from cutfem_vp.fem.mesh.frame import NEGLIGIBLE, Frame, Side
from cutfem_vp.meshes.native import create_mesh
from cutfem_vp.meshes.reference import Reference
from cutfem_vp.parallel import on_root


class TaylorHood:
    """Quadratic velocity and linear pressure. Arrays over nodes list a rank's own nodes first.

    Boundaries are numbered with the walls first, in the case's order, then the sides and the ports.
    """

    def __init__(
        self,
        frame: Frame,
        comm: Intracomm,
        cells: Cells | None,
        reference: Reference | None = None,
        degree: int = 2,
    ) -> None:
        """Only the first rank is given the cells, which are quadratic simplices by default."""
        self.frame, self.comm = frame, comm
        self.dimension = dimension = frame.dimension
        self.reference = reference or Reference.simplex(dimension)
        nodes_per_cell = self.reference.element(degree).dim
        own = cells or Cells(np.zeros((0, dimension)), np.zeros((0, nodes_per_cell)))
        self.mesh = create_mesh(comm, self.reference, degree, own.points, own.nodes)
        self.mesh.topology.create_connectivity(dimension - 1, dimension)
        self.components = len(frame.components)
        self.velocities = fem.functionspace(self.mesh, ("Lagrange", 2, (self.components,)))
        self.pressures = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.cells = np.arange(self.mesh.topology.index_map(dimension).size_local, dtype=np.int32)
        self.cell_nodes: Array = self.velocities.dofmap.list
        self.cell_vertices: Array = self.pressures.dofmap.list
        self.owned_nodes: int = self.velocities.dofmap.index_map.size_local
        self.owned_vertices: int = self.pressures.dofmap.index_map.size_local
        self.nodes: Array = self.velocities.tabulate_dof_coordinates()[:, :dimension]
        self.vertices: Array = self.pressures.tabulate_dof_coordinates()[:, :dimension]
        components = on_root(comm, lambda: own.connected_components(frame))
        self.passages: Array = on_root(comm, lambda: own.passages(frame))
        self.exact_dx = ufl.dx(self.mesh, degree=5)
        self.component_count = int(components.max()) + 1
        self.vertex_components = np.zeros(len(self.vertices), dtype=int)
        self.vertex_components[self.cell_vertices] = components[
            self.mesh.topology.original_cell_index, None
        ]

    @property
    def unknowns(self) -> int:
        nodes, vertices = (
            s.dofmap.index_map.size_global for s in (self.velocities, self.pressures)
        )
        return self.components * nodes + vertices

    @property
    def weight(self) -> Any:
        """What turns the mesh's measure into a volume."""
        radius = ufl.SpatialCoordinate(self.mesh)[0]
        return 2 * np.pi * radius if self.frame.is_axisymmetric else 1

    def in_plane(self, velocity: Any) -> Any:
        """The components of a velocity that lie along the mesh's axes."""
        if self.components == self.dimension:
            return velocity
        return ufl.as_vector([velocity[axis] for axis in range(self.dimension)])

    def divergence(self, velocity: Any) -> Any:
        """The divergence, times the weight of the measure."""
        return ufl.div(self.weight * self.in_plane(velocity))

    def number(self, border: Side | Opening) -> int:
        return len(self.frame.case.walls) + (*self.frame.sides, *self.frame.ports).index(border)

    @cached_property
    def _facets(self) -> tuple[Array, Array]:
        """The facets of the boundary, and the number of the wall or side that each lies on."""
        frame, mesh, dimension = self.frame, self.mesh, self.dimension
        facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        nodes = dolfinx.mesh.entities_to_geometry(mesh, dimension - 1, facets)
        points = mesh.geometry.x[nodes, :dimension]
        walls = len(frame.case.walls)
        numbers = np.zeros(len(facets), dtype=int)
        if walls:
            distances = np.abs(frame.distances(points.reshape(-1, dimension)))
            numbers = distances.reshape(walls, *nodes.shape).sum(axis=2).argmin(axis=0)
        for side in frame.sides:
            on_side = frame.offset(side, points).max(axis=1) < NEGLIGIBLE
            if walls and frame.periodic[side.axis]:  # a solid may lie flush with the far side
                solids = [not body.fluid_inside for body in frame.case.bodies]
                gaps = distances.reshape(walls, *nodes.shape).max(axis=2)[solids]
                on_side &= np.all(gaps > NEGLIGIBLE, axis=0)
            numbers[on_side] = self.number(side)
        for port in frame.ports:
            places = frame.to_case(points)
            is_level = abs(port.patch.plane.depths(places)).max(axis=1) < 1e-3 * port.patch.width
            is_on = port.patch.holds(places.mean(axis=1), 1e-3 * port.patch.width)
            heights = np.ptp(places @ port.normal, axis=1) / norm(np.ptp(places, axis=1))
            numbers[is_level & is_on & (heights < 0.05)] = self.number(port)
        return facets, numbers

    @cached_property
    def on_boundary(self) -> Array:
        """Whether each node lies on each boundary, a row for each boundary."""
        frame = self.frame
        facets, numbers = self._facets
        rows = []
        for number in range(len(frame.case.walls) + len(frame.sides) + len(frame.ports)):
            chosen = facets[numbers == number]
            rows.append(fem.locate_dofs_topological(self.velocities, self.dimension - 1, chosen))
        marks = np.zeros((len(rows), len(self.nodes)), dtype=bool)
        for row, nodes in zip(marks, rows, strict=True):
            row[nodes] = True
        # A wall may lie flush with a periodic side, with its solid on the far one.
        seam = marks[[self.number(side) for side in frame.sides if frame.periodic[side.axis]]]
        seam = np.flatnonzero(seam.any(axis=0))
        touching = np.abs(frame.distances(self.nodes[seam])) < NEGLIGIBLE
        for index, body in enumerate(frame.case.bodies):
            marks[index, seam] |= touching[index] & (not body.fluid_inside)
        return marks

    def facets_of(self, numbers: list[int]) -> tuple[Array, Array, Array]:
        """For each facet on these boundaries: its boundary, its cell, and its place in that."""
        (facets, own), topology, dimension = self._facets, self.mesh.topology, self.dimension
        chosen = np.isin(own, numbers)
        topology.create_connectivity(dimension, dimension - 1)
        owners = topology.connectivity(dimension - 1, dimension)
        cells = owners.array[owners.offsets[facets[chosen]]]
        sides = topology.connectivity(dimension, dimension - 1).array
        sides = sides.reshape(-1, len(self.reference.facets))
        return own[chosen], cells, np.argmax(sides[cells] == facets[chosen, None], axis=1)

    def over(self, numbers: list[int]) -> ufl.Measure:
        """The measure on some of the boundaries. Its forms are compiled once for all of them."""
        facets, own = self._facets
        chosen = facets[np.isin(own, numbers)]
        tags = dolfinx.mesh.meshtags(self.mesh, self.dimension - 1, chosen, 1)
        metadata = {"quadrature_degree": 4}
        return ufl.Measure("ds", self.mesh, subdomain_data=tags, subdomain_id=1, metadata=metadata)

    def compile(self, form: ufl.Form) -> fem.Form:
        return compile_form(self.comm, form)

    def assemble(self, form: fem.Form) -> Array:
        """A linear form on the velocities, as a row for each of the rank's own nodes."""
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array.reshape(-1, self.components)[: self.owned_nodes].copy()

    def node_areas(self, number: int) -> Array:
        """The weights of the rank's own nodes in an integral over a boundary."""
        if number not in self._areas:
            test = ufl.TestFunction(self.velocities)[0]
            form = self.compile(test * self.weight * self.over([number]))
            self._areas[number] = self.assemble(form)[:, 0]
        return self._areas[number]

    def node_volumes(self) -> Array:
        """The same over the fluid."""
        test = ufl.TestFunction(self.velocities)[0]
        return self.assemble(self.compile(test * self.weight * self.exact_dx))[:, 0]

    def unit_pressure(self, border: Side | Opening) -> Array:
        """The force on each own node of a unit pressure outside a side or a port."""
        if isinstance(border, Side):
            outward = border.outward * np.eye(self.components)[border.axis]
        else:
            outward = self.frame.components @ border.normal
        return -np.outer(self.node_areas(self.number(border)), outward)

    @cached_property
    def _areas(self) -> dict[int, Array]:
        return {}

    @cached_property
    def edge_ends(self) -> Array:
        """For each node, the vertices' nodes whose mean it is. See `Reference.parents`."""
        parents = self.reference.parents
        ends = np.zeros((len(self.nodes), parents.shape[1]), dtype=np.int32)
        ends[self.cell_nodes] = self.cell_nodes[:, parents]
        return ends

    def sum_at_nodes(self, nodes: Array, values: Array) -> Array:
        """Rows of values added up at their nodes over all ranks, for own and ghost nodes alike."""
        width = values.shape[-1]
        sums = la.vector(self.velocities.dofmap.index_map, width)
        np.add.at(sums.array.reshape(-1, width), nodes, values)
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        return sums.array.reshape(-1, width).copy()

    def at_nodes(self, linear: Array) -> Array:
        """A linear field at the quadratic nodes, from its values at the vertices."""
        values = np.zeros(len(self.nodes))
        values[self.cell_nodes] = linear[self.cell_vertices[:, self.reference.parents]].mean(axis=2)
        return values
