"""A user's tagged mesh, from a gmsh file or from DOLFINx."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.errors import InputError, naming
from cutfem_vp.meshes.apart import read_apart
from cutfem_vp.meshes.reference import NAMES, ONE_KIND, Reference
from cutfem_vp.meshes.tagged import TaggedMesh
from cutfem_vp.text import read_bytes

MAX_BYTES = 512 << 20
MAX_SECONDS = 300


def with_mesh(values: Mapping[str, Any]) -> dict[str, Any]:
    """The values of a case's `[domain]`, with its mesh read."""
    values = dict(values)
    for key in "lower", "upper", "periodic":
        if values.get(key) is not None and len(values[key]):
            problem = "does not go with a mesh, whose boundary is the domain's"
            raise InputError(key, f"{problem}; remove it")
    with naming("mesh"):
        mesh = as_tagged(values["mesh"], values.pop("facet_tags", None), values.pop("names", None))
    return values | {"mesh": mesh}


def as_tagged(mesh: Any, facet_tags: Any = None, names: Any = None) -> TaggedMesh:
    """From a path, from DOLFINx's `MeshData`, or from its mesh and tags, which is collective."""
    if isinstance(mesh, TaggedMesh | str | PathLike):
        if facet_tags is not None or names is not None:
            raise InputError("", "has its own groups; leave facet_tags and names out")
        return mesh if isinstance(mesh, TaggedMesh) else _read(Path(mesh).absolute())
    if hasattr(mesh, "physical_groups"):
        groups, dimension = mesh.physical_groups.items(), mesh.mesh.topology.dim - 1
        names = names or {name: group.tag for name, group in groups if group.dim == dimension}
        mesh, facet_tags = mesh.mesh, mesh.facet_tags if facet_tags is None else facet_tags
    elif isinstance(mesh, tuple) and len(mesh) == 2 and facet_tags is None:
        mesh, facet_tags = mesh
    if not hasattr(mesh, "topology"):
        raise InputError("", f"should name a gmsh file, or be a DOLFINx mesh, not {mesh!r:.60}")
    return _gathered(mesh, facet_tags, _by_number(names or {}))


def _by_number(names: Any) -> dict[int, str]:
    try:
        return {int(getattr(tag, "tag", tag)): str(name) for name, tag in names.items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError("", 'takes names for its tags like {"inlet": 1, "outlet": 2}') from None


def _gathered(mesh: Any, tags: Any, names: Mapping[int, str]) -> TaggedMesh:
    from cutfem_vp.meshes.native import gathered_cells, gathered_facets

    reference, degree, points, nodes = gathered_cells(mesh)
    if reference.name not in NAMES:
        raise InputError("", f"is one-dimensional; {ONE_KIND}")
    if tags is None:
        facets, numbers = np.zeros((0, reference.facets.shape[1]), int), np.zeros(0, int)
    elif getattr(tags, "dim", None) == reference.dimension - 1:
        facets, numbers = gathered_facets(mesh, tags)
    else:
        raise InputError("", "needs facet_tags that are MeshTags of its facets")
    points = _flattened(points, reference)
    return TaggedMesh.of(reference, degree, points, nodes, facets, numbers, names, mesh)


def _flattened(points: Array, reference: Reference) -> Array:
    if np.any(np.ptp(points[:, reference.dimension :], axis=0) > 1e-9 * np.ptp(points)):
        cure = "put the volume in a physical group too, or lay a 2D mesh along x and y"
        raise InputError("", f"is a surface in space, and has no cells in it; {cure}")
    return np.ascontiguousarray(points[:, : reference.dimension])


def _read(path: Path) -> TaggedMesh:
    try:
        return replace(_parsed(read_bytes(path, MAX_BYTES)), source=str(path))
    except InputError as error:
        raise InputError("", f"{path} {error.problem}") from None


@lru_cache(maxsize=2)
def _parsed(content: bytes) -> TaggedMesh:
    if not content.startswith(b"$MeshFormat"):  # gmsh would run anything else as a script
        raise InputError("", "is no gmsh mesh; save one as .msh, as `gmsh -3 NAME.geo` does")
    if b"$EndElements" not in content:
        raise InputError("", "is cut short, or has no elements; mesh it, and save it again")
    cure = "mend it, and save it again"
    found = read_apart(content, "mesh.msh", seconds=MAX_SECONDS, if_slow=cure, if_bad=cure)
    kinds = [{"quadrangle": "quadrilateral"}.get(kind, kind) for kind in found["kinds"].tolist()]
    if len(kinds) > 1 or kinds[0] not in NAMES:
        raise InputError("", f"has the cells {' and '.join(kinds)}; {ONE_KIND}")
    reference, degree = Reference(kinds[0]), int(found["degree"])
    local = found["local"] if reference.is_simplex else (found["local"] + 1) / 2
    wanted = reference.element(degree).points
    if len(local) != len(wanted):
        raise InputError("", "has incomplete cells; save it with Mesh.SecondOrderIncomplete = 0")
    order = norm(wanted[:, None] - local[:, : reference.dimension]).argmin(axis=1)
    used, nodes = np.unique(found["nodes"][:, order], return_inverse=True)
    by_tag = np.argsort(found["tags"])
    points = found["points"][by_tag[np.searchsorted(found["tags"], used, sorter=by_tag)]]
    facets = found["facets"].reshape(-1, reference.facets.shape[1])
    is_used = np.isin(facets, used).all(axis=1)
    return TaggedMesh.of(
        reference,
        degree,
        _flattened(points, reference),
        nodes.reshape(-1, len(order)),
        np.searchsorted(used, facets[is_used]),
        found["numbers"][is_used],
        dict(zip(found["groups"].tolist(), found["names"].tolist(), strict=True)),
        None,
    )
