"""A program that saves the arrays of a gmsh file: `python gmsh_child.py MESH.msh ARRAYS.npz`.

A process has only one gmsh, which the user's script may be using, and a damaged file can crash it.
"""

import sys
from typing import Any

import numpy as np

REFUSED, NO_GMSH = 3, 4
"""Exit statuses, with which the last line on stderr is the reason."""


def _arrays(model: Any) -> dict[str, Any]:
    mesh = model.mesh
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


def _main(source: str, target: str) -> int:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        print(error, file=sys.stderr)
        return NO_GMSH
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        gmsh.open(source)
        np.savez(target, **_arrays(gmsh.model))
    except Exception as error:  # gmsh raises no kind of its own
        print(str(error).replace(f" '{source}'", ""), file=sys.stderr)
        return REFUSED
    return 0


if __name__ == "__main__":
    sys.exit(_main(*sys.argv[1:]))
