"""The result of the `dolfinx` solver, with its native mesh and functions."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path

import dolfinx
import numpy as np
from dolfinx import fem

from cutfem_vp.errors import InputError
from cutfem_vp.fem.forms.matrices import first_index
from cutfem_vp.fem.output.flow import MeshFlow, WallStress
from cutfem_vp.meshes.native import create_mesh
from cutfem_vp.parallel import on_root, together
from cutfem_vp.results.flow import MirroredFlow
from cutfem_vp.results.grids.layout import Layout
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
    def mesh(self) -> dolfinx.mesh.Mesh:
        locator, frame, comm = self.part.locator, self.part.locator.frame, self.comm
        origin = frame.origin @ frame.basis.T
        if frame.is_axisymmetric:
            origin[0] = 0
        points = origin + frame.length * locator.nodes[: locator.owned_nodes]
        cells = locator.global_nodes[locator.cell_nodes]

        def stay(*_arguments: object) -> object:
            """Partition the cells as they are, so that each rank has its own values."""
            ranks = np.full((len(cells), 1), comm.rank, dtype=np.int32)
            return dolfinx.graph.adjacencylist(ranks)._cpp_object

        return create_mesh(comm, locator.reference, 2, points, cells, stay)

    @cached_property
    def velocity(self) -> fem.Function:
        nodal, locator = self.part.velocity, self.part.locator
        if self.at_rest and not self.dissipation:  # its creep has been taken out
            stream = self.case.stream
            nodal = 0 * nodal + (0.0 if stream is None else locator.frame.components @ stream)
        if self.frame is not None:
            carried = self.frame.at(locator.frame.to_case(locator.nodes))
            nodal = nodal + carried @ locator.frame.components.T
        return self._function("velocity", nodal, degree=2)

    @cached_property
    def pressure(self) -> fem.Function:
        return self._function("pressure", self.part.pressure, degree=1)

    def _function(self, name: str, nodal: np.ndarray, degree: int) -> fem.Function:
        space = fem.functionspace(self.mesh, ("Lagrange", degree, nodal.shape[1:]))
        function, nodes = fem.Function(space, name=name), space.dofmap.list
        cells = self.mesh.topology.original_cell_index - first_index(self.comm, len(nodes))
        values = nodal[self.part.locator.cell_nodes[cells, : nodes.shape[1]]]
        function.x.array.reshape(-1, *nodal.shape[1:])[nodes] = values
        return function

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
        functions = [self.velocity, self._function("pressure", self.part.pressure, degree=2)]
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


@contextmanager
def _system_errors() -> Iterator[None]:
    """ADIOS2 gives the system's error number only in the words of its own."""
    try:
        yield
    except RuntimeError as error:
        if number := re.search(r"errno = (\d+)", str(error)):
            raise OSError(int(number[1]), str(error)) from None
        raise
