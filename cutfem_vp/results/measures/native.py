"""A result as DOLFINx's own objects: a mesh, the tags of its boundary, and functions on it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cutfem_vp.arrays import Array, lattice
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.cases.case import Case
from cutfem_vp.meshes import native
from cutfem_vp.meshes.reference import Reference
from cutfem_vp.meshes.tagged import TaggedMesh
from cutfem_vp.results.measures.interchange import interpolate
from cutfem_vp.results.measures.probing import layout_of
from cutfem_vp.results.solution import Solution

_LATTICE_CELLS = {2: 100_000, 3: 30_000}
"""The most. Each has 4 or 8 nodes at which the flow is sampled."""

type Planes = Mapping[str, tuple[int, Any]]
"""Flat parts of a mesh's boundary by name: the axis normal to each, and its place on that."""


@dataclass(frozen=True)
class Native:
    """It has what `dolfinx.io.gmsh.MeshData` has of the boundary, and serves as `domain.mesh`."""

    mesh: Any
    facet_tags: Any
    physical_groups: dict[str, Any]
    """The dimension and the `tag` of each part of the boundary, by its name."""
    velocity: Any
    pressure: Any


def sampled(result: Solution) -> Native:
    """Collective: on the case's own mesh, or else on the wet cells of a lattice."""
    case = result.case
    if (given := case.domain.mesh) is not None:
        mesh, _, *tags = given_mesh(given, result.comm)
    else:
        mesh = _lattice_mesh(result)
        sides = np.ndindex(case.dimension, 2)
        planes = {face_name(a, end): (a, (case.lower, case.upper)[end][a]) for a, end in sides}
        tags = [*named_boundary(case, mesh, planes, lambda points: points)]
    velocities = native.lagrange_space(mesh, 2, (case.dimension,))
    pressure = interpolate(result, native.lagrange_space(mesh, 1, ()), "pressure")
    return Native(mesh, tags[0], tags[1], interpolate(result, velocities, "velocity"), pressure)


def given_mesh(given: TaggedMesh, comm: Any) -> tuple[Any, Array, Any, dict[str, Any]]:
    """The user's very mesh, if they gave one; its cells' numbers in `given`; its tags and names."""
    mesh, cells = given.source, None
    if hasattr(mesh, "topology"):
        cells = native.global_cells(mesh)
    else:
        mesh = native.spread_mesh(comm, given.reference, given.degree, given.points, given.nodes)
        cells = np.array(mesh.topology.original_cell_index)
    numbers = np.zeros((len(given.nodes), len(given.reference.facets)), dtype=np.int32)
    numbers[*given.facets.T[:2]] = given.facets[:, 2]
    facets, owners, sides = native.boundary_of(mesh)
    return mesh, cells, *native.tagged(mesh, facets, numbers[cells[owners], sides], given.groups)


def named_boundary(
    case: Case, mesh: Any, planes: Planes, place: Callable[[Array], Array]
) -> tuple[Any, dict[str, Any]]:
    """The facet tags and their names. `place` puts points of the mesh into the case's box."""
    facets, owners, sides = native.boundary_of(mesh)
    reference, dimension = Reference(mesh.topology.cell_type.name), mesh.geometry.dim
    corners = mesh.geometry.dofmaps[0][owners[:, None], reference.facets[sides]]
    points = mesh.geometry.x[corners, :dimension]
    placed = place(points.reshape(-1, dimension))
    names = [*(body.name for body in case.bodies), *planes, *(p.name for p in case.openings)]
    gaps = [np.abs(wall.distance(placed)).reshape(corners.shape).sum(axis=1) for wall in case.walls]
    found = np.argmin(gaps, axis=0) if gaps else np.zeros(len(facets), dtype=int)
    for number, (axis, position) in enumerate(planes.values(), start=len(gaps)):
        found[np.abs(points[..., axis] - position).max(axis=1) < 1e-5 * case.scales.length] = number
    middles, sizes = place(points.mean(axis=1)), np.ptp(points, axis=1).max(initial=0.0, axis=1)
    for number, port in enumerate(case.openings, start=len(gaps) + len(planes)):
        is_over = port.patch.inset(middles) > 0
        found[is_over & (np.abs(port.patch.plane.depths(middles)) < sizes)] = number
    numbers = {name: number for number, name in reversed(list(enumerate(names, start=1)))}
    values = np.array([numbers[name] for name in names], dtype=np.int32)[found]
    used = np.concatenate(mesh.comm.allgather(np.unique(values)))
    return native.tagged(mesh, facets, values, {k: numbers[k] for k in names if numbers[k] in used})


def _lattice_mesh(result: Solution) -> Any:
    case, layout = result.case, layout_of(result)
    lines = list(layout.lattice(most := _LATTICE_CELLS[case.dimension], result.flow.lines))
    thinning = (np.prod([len(line) - 1 for line in lines]) / most) ** (1 / case.dimension)
    for axis, line in enumerate(lines if thinning > 1 else []):
        kept = np.linspace(0, len(line) - 1, int((len(line) - 1) / thinning) + 2)
        lines[axis] = line[np.unique(kept.round().astype(int))]
    reference = Reference(("quadrilateral", "hexahedron")[case.dimension - 2])
    points, shape = lattice(*lines), np.array([len(line) for line in lines])
    corners = lattice(*map(np.arange, shape - 1))[:, None] + reference.corners.astype(int)
    nodes = corners @ np.cumprod([1, *shape[:-1]])
    is_wet = (case.distance(points) > 0)[nodes].any(axis=1)
    is_wet |= case.distance(points[nodes].mean(axis=1)) > 0
    used, nodes = np.unique(nodes[is_wet], return_inverse=True)
    return native.spread_mesh(result.comm, reference, 1, points[used], nodes)
