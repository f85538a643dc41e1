"""A STEP file's solid in gmsh's OpenCASCADE. As a script, it saves that solid's triangles.

The script has a process of its own, since OpenCASCADE may print, hang or crash on a damaged file,
and the caller may have a gmsh session. It imports nothing of this package, to start quickly.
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


def _triangles(gmsh: Any, path: Path, angle: float) -> Any:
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
    return points[np.concatenate(nodes).reshape(-1, 3)]


def _main(source: str, target: str, angle: str) -> int:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        print(error, file=sys.stderr)
        return NO_GMSH
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        np.save(target, _triangles(gmsh, Path(source), float(angle)))
    except Exception as error:  # gmsh raises no kind of its own
        print(str(error).replace(f" '{source}'", ""), file=sys.stderr)
        return REFUSED
    return 0


if __name__ == "__main__":
    sys.exit(_main(*sys.argv[1:]))
