"""The result of the `dolfinx` solver, with its native mesh and functions."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem

from cutfem_vp.arrays import AXES, Array
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.cases.symmetry import Mirror
from cutfem_vp.errors import InputError
from cutfem_vp.fem.forms.matrices import first_index
from cutfem_vp.fem.output.flow import MeshFlow, WallStress
from cutfem_vp.meshes.native import create_mesh, lagrange_space, spread_mesh
from cutfem_vp.meshes.tagged import welded
from cutfem_vp.parallel import on_root, together
from cutfem_vp.results.flow import MirroredFlow
from cutfem_vp.results.grids.layout import Layout
from cutfem_vp.results.measures.native import Native, given_mesh, named_boundary
from cutfem_vp.results.measures.traction import WallTraction
from cutfem_vp.results.output import check_writable, draft_of, explained, refuse_to_replace
from cutfem_vp.results.result import Result


@dataclass(kw_only=True, eq=False)
class FemResult(Result):
    """The mesh covers the part that was solved, in the case's units. Using it is collective.

    That part is the upper side of each mirror. In axisymmetric form its axes are r and z.
    """

    part: MeshFlow
    wall_stress: WallStress

    @cached_property
    def native(self) -> Native:
        locator, comm = self.part.locator, self.comm
        if (given := self.case.domain.mesh) is not None:
            mesh, cells, *tags = given_mesh(given, comm)
            return _with_functions(mesh, tags, self._gathered()[1][cells])
        cells = locator.global_nodes[locator.cell_nodes]

        def stay(*_arguments: object) -> object:
            """Partition the cells as they are, so that each rank has its own values."""
            ranks = np.full((len(cells), 1), comm.rank, dtype=np.int32)
            return dolfinx.graph.adjacencylist(ranks)._cpp_object

        points = self._points[: locator.owned_nodes]
        mesh = create_mesh(comm, locator.reference, 2, points, cells, stay)
        own = mesh.topology.original_cell_index - first_index(comm, len(cells))
        return _with_functions(mesh, self._tags(mesh, ()), self._nodal[locator.cell_nodes[own]])

    def unfolded(self) -> Native:
        locator, frame = self.part.locator, self.part.locator.frame
        if not frame.mirrors:
            return self.native
        places, values = self._gathered()
        for mirror in frame.mirrors:
            images, axis = places.copy(), frame.mesh_axes.index(mirror.axis)
            images[..., axis] = 2 * mirror.position - places[..., axis]
            signs = frame.components @ mirror.vector_signs(self.case.dimension)
            theirs = values * np.append(signs, mirror.parity)
            theirs[..., -1] += (1 - mirror.parity) * mirror.level
            places, values = np.vstack([places, images]), np.vstack([values, theirs])
        mesh = spread_mesh(self.comm, locator.reference, 2, *welded(places))
        own = mesh.topology.original_cell_index
        return _with_functions(mesh, self._tags(mesh, frame.mirrors), values[own])

    def own_cells(self) -> tuple[Layout, Array, Array]:
        reference = self.part.locator.reference
        halves = reference.halves()[:, :, None] - reference.element(2).points
        points, nodes = welded(self._gathered()[0])
        if self.part.locator.frame.is_axisymmetric:
            points[:, 0] += self._origin[1][0]
        cells = nodes[:, np.abs(halves).sum(axis=-1).argmin(axis=-1)]
        return self.quadrature_layout(), points, np.concatenate(cells)

    @property
    def _origin(self) -> tuple[Array, Array]:
        """Of the solver's coordinates in the mesh's, and of the mesh's in the case's."""
        frame = self.part.locator.frame
        origin = frame.origin @ frame.basis.T
        shift = origin * np.eye(len(origin))[0] * frame.is_axisymmetric
        return origin - shift, shift

    @property
    def _points(self) -> Array:
        return self._origin[0] + self.part.locator.frame.length * self.part.locator.nodes

    @property
    def _nodal(self) -> Array:
        """The velocity and then the pressure, at the rank's nodes."""
        nodal, locator = self.part.velocity, self.part.locator
        if self.at_rest and not self.dissipation:  # its creep has been taken out
            stream = self.case.stream
            nodal = 0 * nodal + (0.0 if stream is None else locator.frame.components @ stream)
        if self.frame is not None:
            carried = self.frame.at(locator.frame.to_case(locator.nodes))
            nodal = nodal + carried @ locator.frame.components.T
        return np.column_stack([nodal, self.part.pressure])

    def _gathered(self) -> tuple[Array, Array]:
        """The places and the `_nodal` values at the nodes of every cell, in their first order."""
        locator = self.part.locator
        own = (
            locator.cell_numbers,
            self._points[locator.cell_nodes],
            self._nodal[locator.cell_nodes],
        )
        numbers, places, values = (np.concatenate(self.comm.allgather(each)) for each in own)
        return places[np.argsort(numbers)], values[np.argsort(numbers)]

    def _tags(self, mesh: dolfinx.mesh.Mesh, unfolded: tuple[Mirror, ...]) -> tuple[Any, Any]:
        frame, origin = self.part.locator.frame, self._origin[0]
        mirrors, planes = {mirror.axis: mirror for mirror in frame.mirrors}, {}
        for side in frame.sides:
            axis = frame.mesh_axes[side.axis]
            ends = origin[side.axis] + frame.length * frame.corners[:, side.axis]
            name, place = face_name(axis, side.end), ends[side.end]
            if frame.is_axisymmetric and side == frame.sides[0]:
                name = "axis"
            elif axis in mirrors and not side.end:
                name, place = (
                    (name, 2 * ends[0] - ends[1]) if unfolded else (f"{AXES[axis]}_mirror", place)
                )
            planes[name] = side.axis, place
        return named_boundary(
            self.case, mesh, planes, lambda x: frame.to_case((x - origin) / frame.length)
        )

    def quadrature_layout(self) -> Layout:
        return Layout.of(self.case, self.part.locator.boxes)

    def traction(self, body: str | None = None) -> WallTraction:
        """The traction on a body, with its viscous part from the forces on the wall's nodes."""
        sampled = super().traction(body)
        stress = MirroredFlow(self.wall_stress, self.part.locator.frame.mirrors)
        exact = stress.sample(sampled.points).velocity - sampled.pressure[:, None] * sampled.normals
        return replace(sampled, traction=np.where(np.isfinite(exact), exact, sampled.traction))

    def write_vtx(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write velocity and pressure on the curved mesh, as a `.bp` folder that ParaView opens."""
        target = Path(path)

        def prepare() -> Path:
            refuse_to_replace(target, overwrite)
            if target.exists() and not (target / "md.idx").exists():
                raise InputError(
                    str(target), "is no VTX result, so it is kept; choose another name"
                )
            check_writable(target.parent)
            return draft_of(target)

        def publish() -> None:
            if target.exists():
                shutil.rmtree(target)
            partial.rename(target)

        partial = on_root(self.comm, prepare)
        # The functions of one file must share an element.
        pressure = fem.Function(lagrange_space(self.mesh, 2, ()), name="pressure")
        pressure.interpolate(self.pressure)
        functions = [self.velocity, pressure]
        try:
            with (
                together(self.comm),
                explained(target),
                _system_errors(),
                dolfinx.io.VTXWriter(self.comm, partial, functions) as writer,
            ):
                writer.write(self.time or 0.0)
            on_root(self.comm, publish)
        finally:
            if self.comm.rank == 0:
                shutil.rmtree(partial, ignore_errors=True)


def _with_functions(mesh: dolfinx.mesh.Mesh, tags: Any, values: Array) -> Native:
    """`values[cell, quadratic node]` are the velocity and then the pressure."""
    functions = []
    for name, degree, own in ("velocity", 2, values[..., :-1]), ("pressure", 1, values[..., -1]):
        space = lagrange_space(mesh, degree, own.shape[2:])
        functions.append(fem.Function(space, name=name, dtype=mesh.geometry.x.dtype))
        nodes = space.dofmap.list
        functions[-1].x.array.reshape(-1, *own.shape[2:])[nodes] = own[:, : nodes.shape[1]]
    return Native(mesh, tags[0], tags[1], *functions)


@contextmanager
def _system_errors() -> Iterator[None]:
    """ADIOS2 gives the system's error number only in the words of its own."""
    try:
        yield
    except RuntimeError as error:
        if number := re.search(r"errno = (\d+)", str(error)):
            raise OSError(int(number[1]), str(error)) from None
        raise
