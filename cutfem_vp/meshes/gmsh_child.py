"""A program that saves what gmsh finds in a file: `python gmsh_child.py FILE ARRAYS.npz [ANGLE]`.

Of a mesh that is its arrays; of a STEP file, with an angle, the triangles of its solid. A process
has only one gmsh, which the user's script may be using, and a damaged file can make it print, hang
or crash. This imports nothing of the package, to start quickly.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np

REFUSED, NO_GMSH = 3, 4
"""Exit statuses, with which the last line on stderr is the reason."""


def import_solid(path: Path, factor: float) -> list[tuple[int, int]]:
    """The union of the file's solids, with lengths in millimetres multiplied by `factor`."""
    import gmsh

    occ, option = gmsh.model.occ, gmsh.option
    unit, scaling = "Geometry.OCCTargetUnit", "Geometry.OCCScaling"
    old_unit, old_scaling = option.getString(unit), option.getNumber(scaling)
    option.setString(unit, "MM")
    option.setNumber(scaling, factor)  # unlike `dilate`, it keeps planes and cylinders as they are
    try:
        solids = [entity for entity in occ.importShapes(str(path)) if entity[0] == 3]
    finally:
        option.setString(unit, old_unit)
        option.setNumber(scaling, old_scaling)
    return occ.fuse(solids[:1], solids[1:])[0] if solids[1:] else solids


def _triangles(gmsh: Any, path: Path, angle: float) -> dict[str, Any]:
    """The corners of triangles that turn by about `angle` radians along any curved edge."""
    model, solids = gmsh.model, import_solid(path, 1.0)
    if not solids:
        raise ValueError("it holds no solid")
    model.occ.synchronize()
    width = np.ptp(np.reshape(model.getBoundingBox(-1, -1), (2, 3)), axis=0).max()
    gmsh.option.setNumber("Mesh.StlAngularDeflection", 2 * angle)
    # A deflection relative to each face would divide their common edges differently.
    gmsh.option.setNumber("Mesh.StlLinearDeflectionRelative", 0)
    gmsh.option.setNumber("Mesh.StlLinearDeflection", width * angle**2)
    model.mesh.importStl()
    tags, coordinates, _ = model.mesh.getNodes()
    points = np.zeros((int(tags.max()) + 1, 3))
    points[tags] = coordinates.reshape(-1, 3)
    faces = model.getBoundary(solids, oriented=False)
    nodes = [model.mesh.getElementsByType(2, tag)[1] for _, tag in faces]
    if not all(map(len, nodes)):
        raise ValueError("a face has no triangles")
    return {"corners": points[np.concatenate(nodes).reshape(-1, 3)]}


def _arrays(gmsh: Any, path: str) -> dict[str, Any]:
    gmsh.open(path)
    model, mesh = gmsh.model, gmsh.model.mesh
    dimension = max((d for d in (2, 3) if len(mesh.getElementTypes(d))), default=0)
    if not dimension:
        raise ValueError("it has no cells, as when only the boundary is in physical groups")
    kinds, _, nodes = mesh.getElements(dimension)
    properties = [mesh.getElementProperties(kind) for kind in kinds]
    _, _, degree, count, local, _ = properties[0]
    facets, numbers, names = [], [], {}
    for _, group in model.getPhysicalGroups(dimension - 1):
        names[group] = model.getPhysicalName(dimension - 1, group) or str(group)
        for entity in model.getEntitiesForPhysicalGroup(dimension - 1, group):
            for kind, _, tags in zip(*mesh.getElements(dimension - 1, entity), strict=True):
                _, _, _, width, _, vertices = mesh.getElementProperties(kind)
                facets.append(tags.reshape(-1, width)[:, :vertices].ravel())
                numbers += [group] * (len(tags) // width)
    tags, coordinates, _ = mesh.getNodes()
    return {
        "kinds": [each[0].split()[0].lower() for each in properties],
        "degree": degree,
        "local": np.reshape(local, (count, -1)),
        "tags": tags,
        "points": coordinates.reshape(-1, 3),
        "nodes": nodes[0].reshape(-1, count),
        "facets": np.concatenate([tags[:0], *facets]),
        "numbers": np.array(numbers, dtype=int),
        "groups": list(names),
        "names": list(names.values()),
    }


def _main(source: str, target: str, angle: str = "") -> int:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        print(error, file=sys.stderr)
        return NO_GMSH
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        arrays = _triangles(gmsh, Path(source), float(angle)) if angle else _arrays(gmsh, source)
        np.savez(target, **arrays)
    except Exception as error:  # gmsh raises no kind of its own
        print(str(error).replace(f" '{source}'", ""), file=sys.stderr)
        return REFUSED
    return 0


if __name__ == "__main__":
    sys.exit(_main(*sys.argv[1:]))
