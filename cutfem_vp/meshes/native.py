"""DOLFINx's own meshes, from and to arrays."""

from typing import Any

from mpi4py.MPI import Intracomm  # isort: skip (before DOLFINx)
import basix
import dolfinx
import numpy as np
import ufl
from dolfinx.io.gmsh import PhysicalGroup

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError
from cutfem_vp.meshes.reference import NAMES, ONE_KIND, Reference


def create_mesh(
    comm: Intracomm,
    reference: Reference,
    degree: int,
    points: Array,
    nodes: Array,
    partitioner: Any = None,
) -> dolfinx.mesh.Mesh:
    """The mesh of all the ranks' cells, whose points are numbered through the ranks."""
    domain = ufl.Mesh(reference.ufl_element(degree, points.shape[1:]))
    return dolfinx.mesh.create_mesh(comm, nodes, domain, points, partitioner)


def spread_mesh(
    comm: Intracomm, reference: Reference, degree: int, points: Array, nodes: Array
) -> dolfinx.mesh.Mesh:
    """The mesh that the first rank has, divided among all."""
    own = slice(None if comm.rank == 0 else 0)
    return create_mesh(comm, reference, degree, points[own], nodes[own])


def lagrange_space(mesh: Any, degree: int, shape: tuple[int, ...]) -> dolfinx.fem.FunctionSpace:
    return dolfinx.fem.functionspace(mesh, ("Lagrange", degree, shape))


def global_cells(mesh: Any) -> Array:
    """The numbers of a rank's cells and ghost cells, as `gathered_cells` has them."""
    index = mesh.topology.index_map(mesh.topology.dim)
    return np.append(np.arange(*index.local_range), index.ghosts)


def cells_of(mesh: Any, facets: Array) -> tuple[Array, Array]:
    """A cell of each facet, and the facet's place in that."""
    topology, dimension = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dimension - 1, dimension)
    topology.create_connectivity(dimension, dimension - 1)
    owners = topology.connectivity(dimension - 1, dimension)
    count = len(Reference(topology.cell_type.name).facets)
    cells = owners.array[owners.offsets[facets]]
    sides = topology.connectivity(dimension, dimension - 1).array.reshape(-1, count)
    return cells, np.argmax(sides[cells] == facets[:, None], axis=1)


def boundary_of(mesh: Any) -> tuple[Array, Array, Array]:
    """A rank's facets of the boundary, with their `cells_of`."""
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    return facets, *cells_of(mesh, facets)


def tagged(
    mesh: Any, facets: Array, values: Array, names: dict[str, int]
) -> tuple[dolfinx.mesh.MeshTags, dict[str, PhysicalGroup]]:
    tags = dolfinx.mesh.meshtags(mesh, mesh.topology.dim - 1, facets, values)
    tags.name = "facet_tags"
    return tags, {name: PhysicalGroup(tags.dim, number) for name, number in names.items()}


def owned_cells(mesh: Any) -> Array:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def gathered_cells(mesh: Any) -> tuple[Reference, int, Array, Array]:
    """Collective: a mesh's kind of cell and its degree, all its points, and all its cells' nodes.

    The cells are in DOLFINx's global order.
    """
    geometry, kinds = mesh.geometry, [kind.name for kind in mesh.topology.entity_types[-1]]
    if len(kinds) > 1 or kinds[0] not in ("interval", *NAMES):
        raise InputError("", f"has cells that are {' and '.join(kinds)}; {ONE_KIND}")
    reference, cmap = Reference(kinds[0]), geometry.cmaps[0]
    local, index = geometry.dofmaps[0], geometry.index_map()
    points = geometry.x[:, : geometry.dim].astype(float)
    if cmap.degree > 2:  # its nodes may be unevenly spaced
        variant = basix.LagrangeVariant(int(cmap.variant))
        element = basix.create_element(basix.ElementFamily.P, reference.type, cmap.degree, variant)
        points[local] = (
            element.tabulate(0, reference.element(cmap.degree).points)[0, ..., 0] @ points[local]
        )
    local = local[owned_cells(mesh)]
    nodes = index.local_to_global(local.ravel()).reshape(local.shape)
    parts = mesh.comm.allgather((points[: index.size_local], nodes))
    points, nodes = map(np.concatenate, zip(*parts, strict=True))
    return reference, cmap.degree, points, nodes


def gathered_facets(mesh: Any, tags: Any) -> tuple[Array, Array]:
    """Collective: the tagged facets' vertices, as `gathered_cells` numbers them; and the tags."""
    reference = Reference(mesh.topology.cell_type.name)
    cells, places = cells_of(mesh, tags.indices)
    local = mesh.geometry.dofmaps[0][cells[:, None], reference.facets[places]]
    vertices = mesh.geometry.index_map().local_to_global(local.ravel()).reshape(local.shape)
    parts = mesh.comm.allgather((vertices, np.array(tags.values, dtype=int)))
    vertices, numbers = map(np.concatenate, zip(*parts, strict=True))
    return vertices, numbers
