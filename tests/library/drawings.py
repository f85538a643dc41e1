"""The CAD files and images that tests draw for themselves."""

import gmsh
import numpy as np


def write_step(path, draw):
    """Save what `draw` adds to gmsh's OpenCASCADE, in millimetres."""
    gmsh.initialize(["gmsh", "-v", "0"], interruptible=False)
    try:
        draw(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path


def ball(count, center, radius):
    """A periodic image of a ball, or of a disc, with lengths in voxels."""
    centers = np.moveaxis(np.indices((count,) * len(center)), 0, -1) + 0.5
    return np.linalg.norm((centers - center + count / 2) % count - count / 2, axis=-1) < radius


def write_image(path, image):
    np.save(path, image)
    return path
