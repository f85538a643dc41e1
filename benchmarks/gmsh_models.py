"""Meshes as a user's plain gmsh scripts make them."""

from contextlib import contextmanager

import gmsh
import numpy as np


@contextmanager
def model(path, dimension, size, order=2, **options):
    """Yields gmsh's OpenCASCADE, and what names boundaries by tests of their middles."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        options |= {"MeshSizeMax": size, "ElementOrder": order}
        gmsh.option.setNumber("General.Terminal", 0)
        for key, value in options.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        occ = gmsh.model.occ

        def name(**tests):
            occ.synchronize()
            left = {tag for _, tag in gmsh.model.getEntities(dimension - 1)}
            for word, test in tests.items():
                tags = [t for t in sorted(left) if test(*occ.getCenterOfMass(dimension - 1, t))]
                gmsh.model.addPhysicalGroup(dimension - 1, tags, name=word)
                left -= set(tags)
            gmsh.model.addPhysicalGroup(
                dimension, [t for _, t in gmsh.model.getEntities(dimension)]
            )

        yield occ, name
        gmsh.model.mesh.generate(dimension)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def dfg(path, size=0.04, around=40, order=2, **options):
    with model(path, 2, size, order, MeshSizeFromCurvature=around, **options) as (occ, name):
        occ.cut(
            [(2, occ.addRectangle(0, 0, 0, 2.2, 0.41))], [(2, occ.addDisk(0.2, 0.2, 0, 0.05, 0.05))]
        )
        name(
            Inlet=lambda x, y, z: x < 1e-6,
            outlet=lambda x, y, z: x > 2.199,
            cylinder=lambda x, y, z: np.hypot(x - 0.2, y - 0.2) < 0.06,
            walls=lambda x, y, z: True,
        )
    return path


def junction(path, size=0.3, order=2, branch=(0, 1.5, 0)):
    """A pipe along x of radius 0.5, with a branch of radius 0.35 from its middle."""
    with model(path, 3, size, order) as (occ, name):
        main, side = (
            occ.addCylinder(-1.5, 0, 0, 3, 0, 0, 0.5),
            occ.addCylinder(0, 0, 0, *branch, 0.35),
        )
        occ.fuse([(3, main)], [(3, side)])
        name(
            inlet=lambda x, y, z: x < -1.499,
            run=lambda x, y, z: x > 1.499,
            branch=lambda *point: np.allclose(point, branch, atol=1e-6),
            wall=lambda x, y, z: True,
        )
    return path
