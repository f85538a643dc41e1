"""The result of the `dolfinx` solver, with its native mesh and functions."""

import shutil
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from cutfem_vp.errors import InputError
from cutfem_vp.fem.output.flow import MeshFlow
from cutfem_vp.parallel import on_root
from cutfem_vp.results.output import check_writable, draft_of, refuse_to_replace
from cutfem_vp.results.result import Result


@dataclass(kw_only=True, eq=False)
class FemResult(Result):
    """The mesh covers the part that was solved, in the case's units. Using it is collective.

    That part is the upper side of each mirror. In axisymmetric form its axes are r and z.
    """

    part: MeshFlow

    @cached_property
    def mesh(self) -> dolfinx.mesh.Mesh:
        frame, scaled = self.part.frame, self.part.space.mesh
        origin = frame.origin @ frame.basis.T
        if frame.is_axisymmetric:
            origin[0] = 0
        geometry = scaled.geometry
        points = origin + frame.length * geometry.x[:, : frame.dimension]
        placed = dolfinx.mesh.create_geometry(
            geometry.index_map(),
            geometry.dofmaps[0],
            geometry.cmaps[0],
            points,
            geometry.input_global_indices,
        )
        native = type(scaled._cpp_object)(
            self.comm, scaled.topology._cpp_object, placed._cpp_object
        )
        return dolfinx.mesh.Mesh(native, ufl.Mesh(scaled.ufl_domain().ufl_coordinate_element()))

    @cached_property
    def velocity(self) -> fem.Function:
        return self._function("velocity", self.part.velocity, degree=2)

    @cached_property
    def pressure(self) -> fem.Function:
        return self._function("pressure", self.part.pressure, degree=1)

    def _function(self, name: str, nodal: np.ndarray, degree: int) -> fem.Function:
        space = fem.functionspace(self.mesh, ("Lagrange", degree, nodal.shape[1:]))
        function, nodes = fem.Function(space, name=name), space.dofmap.list
        values = nodal[self.part.space.cell_nodes[:, : nodes.shape[1]]]
        function.x.array.reshape(-1, *nodal.shape[1:])[nodes] = values
        return function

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
        with dolfinx.io.VTXWriter(self.comm, partial, functions) as writer:
            writer.write(self.time or 0.0)
        self.comm.barrier()
        on_root(self.comm, publish)
