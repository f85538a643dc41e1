"""DOLFINx's own meshes, from and to arrays."""

from typing import Any

from mpi4py.MPI import Intracomm  # isort: skip (before DOLFINx)
import basix
import dolfinx
import numpy as np
import ufl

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
    topology, reference = mesh.topology, Reference(mesh.topology.cell_type.name)
    topology.create_connectivity(tags.dim, topology.dim)
    topology.create_connectivity(topology.dim, tags.dim)
    owners = topology.connectivity(tags.dim, topology.dim)
    cells = owners.array[owners.offsets[tags.indices]]
    sides = topology.connectivity(topology.dim, tags.dim).array.reshape(-1, len(reference.facets))
    places = np.argmax(sides[cells] == tags.indices[:, None], axis=1)
    local = mesh.geometry.dofmaps[0][cells[:, None], reference.facets[places]]
    vertices = mesh.geometry.index_map().local_to_global(local.ravel()).reshape(local.shape)
    parts = mesh.comm.allgather((vertices, np.array(tags.values, dtype=int)))
    vertices, numbers = map(np.concatenate, zip(*parts, strict=True))
    return vertices, numbers
