"""A DOLFINx function, or UFL of one, as a field that any rank can evaluate anywhere.

Solvers ask for values at their own points, in their own time, so each rank keeps a whole copy.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

from cutfem_vp.arrays import Array, in_space, norm
from cutfem_vp.errors import InputError
from cutfem_vp.meshes.finder import CHUNK, Finder
from cutfem_vp.meshes.native import create_mesh, gathered_cells, owned_cells
from cutfem_vp.meshes.reference import Reference

_DEGREES = 1, 4
"""Bounds on the degree at which an expression is interpolated."""
_copies: WeakKeyDictionary[Any, _WholeMesh] = WeakKeyDictionary()


class _WholeMesh:
    def __init__(self, reference: Reference, degree: int, points: Array, nodes: Array) -> None:
        self.reference, self.degree, self.points, self.nodes = reference, degree, points, nodes

    @staticmethod
    def of(mesh: Any) -> _WholeMesh:
        """Collective. Functions on one mesh share a copy, until its points are moved."""
        fresh, known = _WholeMesh(*gathered_cells(mesh)), _copies.get(mesh)
        if known is None or not np.array_equal(known.points, fresh.points):
            _copies[mesh] = fresh
        return _copies[mesh]

    def __reduce__(self) -> tuple[Any, ...]:
        return _WholeMesh, (self.reference, self.degree, self.points, self.nodes)

    @cached_property
    def _finder(self) -> tuple[Finder, Array]:
        """With the number of each of its cells, which DOLFINx reorders."""
        mesh = create_mesh(MPI.COMM_SELF, self.reference, self.degree, self.points, self.nodes)
        order = np.array(mesh.topology.original_cell_index)
        return Finder(mesh, self.degree, self.points[self.nodes[order]]), order

    @cached_property
    def _middles(self) -> Any:
        return scipy.spatial.KDTree(self._finder[0].places.mean(axis=1))

    def locate(self, points: Array) -> tuple[Array, Array]:
        """Each point's cell, and where in it. One beyond the mesh moves on to the nearest cell."""
        finder, order = self._finder
        found, inner, within, _ = finder.locate(points)
        cells, local = np.full(len(points), -1), np.zeros((len(points), self.reference.dimension))
        cells[found], local[found] = inner, within
        if len(lost := np.flatnonzero(cells < 0)):
            cells[lost] = self._middles.query(points[lost])[1]
            near = finder.roughly(cells[lost], points[lost]).clip(0, 1)
            local[lost] = near / (
                near.sum(1, keepdims=True).clip(1) if self.reference.is_simplex else 1
            )
        return order[cells], local

    def misses(self, points: Array) -> Array:
        """Which points lie over a cell's width from the mesh."""
        cells, local = self.locate(points)
        places = self.points[self.nodes[cells]]
        nearest = np.einsum("pn,pni->pi", self.reference.shapes(self.degree, local), places)
        return norm(nearest - points) > norm(np.ptp(places, axis=1))


class MeshFunction:
    """The values that `source` had when this was made, which is collective on its mesh."""

    def __init__(self, source: Any) -> None:
        mesh = _mesh_of(source)
        self._source, self._mesh = source, _WholeMesh.of(mesh)
        self._degree, own = _at_nodes(source, mesh, self._mesh.reference)
        self._values = np.concatenate(mesh.comm.allgather(own))
        if np.iscomplexobj(self._values) or not np.isfinite(self._values).all():
            raise InputError("", "has values that are not finite, or not real; correct them")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_source": None}

    def __repr__(self) -> str:
        return f"<DOLFINx function on {len(self._values):,} cells>"

    def now(self, comm: MPI.Intracomm) -> MeshFunction:
        """Collective: with the source's present values, if `comm` has the ranks that hold them."""
        if self._source is None:
            return self
        own = _mesh_of(self._source).comm
        if own.size > 1 and MPI.Comm.Compare(own, comm) == MPI.UNEQUAL:
            return self
        fresh = MeshFunction(self._source)
        is_same = fresh._mesh is self._mesh and np.array_equal(fresh._values, self._values)
        return self if is_same else fresh

    def __call__(self, points: Any, _time: float = 0.0) -> Array:
        points = self._placed(getattr(points, "points", points))  # an output is given the fields
        values = np.empty((len(points), *self._values.shape[2:]))
        for first in range(0, len(points), CHUNK):
            cells, local = self._mesh.locate(points[first : first + CHUNK])
            shapes = self._mesh.reference.shapes(self._degree, local)
            values[first : first + CHUNK] = np.einsum("pn,pn...->p...", shapes, self._values[cells])
        return values

    def misses(self, points: Array) -> Array:
        """Which points its mesh does not reach."""
        return self._mesh.misses(self._placed(points))

    def _placed(self, points: Array) -> Array:
        dimension = self._mesh.points.shape[1]
        if points.shape[1] > dimension:
            raise InputError("", f"is on a {dimension}D mesh, and the case is 3D; give a 3D one")
        return in_space(points)[:, :dimension]


def _mesh_of(source: Any) -> Any:
    if isinstance(source, fem.Function):
        return source.function_space.mesh
    if ufl.algorithms.extract_arguments(source):
        raise InputError("", "holds a test or trial function; give a Function, or UFL of one")
    for function in ufl.algorithms.extract_coefficients(source):
        return function.function_space.mesh
    for domain in ufl.domain.extract_domains(source):  # of a constant, or of the coordinates
        return Mesh(domain.ufl_cargo(), domain)
    raise InputError("", "is on no mesh; give its value as numbers, or as a formula")


def _at_nodes(source: Any, mesh: Any, reference: Reference) -> tuple[int, Array]:
    """A degree, and the values [own cell, node, ...] of a broken Lagrange field of that."""
    cells, shape = owned_cells(mesh), source.ufl_shape
    for function in ufl.algorithms.extract_coefficients(source):
        if function.ufl_element().is_quadrature:
            raise InputError("", "has values at quadrature points only; project it on to a space")
        function.x.scatter_forward()
    if not isinstance(source, fem.Function):
        degree = int(np.clip(ufl.algorithms.estimate_total_polynomial_degree(source), *_DEGREES))
        expression = fem.Expression(source, reference.element(degree).points, mesh.comm)
        values = expression.eval(mesh, cells)
        return degree, values.reshape(len(cells), reference.element(degree).dim, *shape)
    if source.ufl_element().is_mixed:
        raise InputError("", "is of a mixed space; give one of its parts, such as w.sub(0)")
    degree = source.ufl_element().embedded_superdegree
    element = reference.ufl_element(degree, shape, is_broken=True, dtype=mesh.geometry.x.dtype)
    broken = fem.Function(fem.functionspace(mesh, element), dtype=source.dtype)
    broken.interpolate(source)
    return degree, broken.x.array.reshape(-1, *shape)[broken.function_space.dofmap.list[cells]]
