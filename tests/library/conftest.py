import numpy as np
import pytest

from cutfem_vp.arrays import in_space, norm


@pytest.fixture
def check_against_gmsh():
    """Assert that a shape's gmsh solid has this volume, and the wall that its distance has."""
    import gmsh

    def check(shape, volume=None, unit=1.0, tolerance=1e-6):
        gmsh.clear()
        solids = shape.solid(gmsh.model.occ, 10 * unit, unit)
        gmsh.model.occ.synchronize()
        if volume is not None:
            total = sum(gmsh.model.occ.getMass(*solid) for solid in solids)
            assert total * unit**shape.dimension == pytest.approx(volume, rel=3 * tolerance)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.3 * shape.size / unit)
        gmsh.model.mesh.generate(shape.dimension - 1)
        walls = gmsh.model.getBoundary(solids, oriented=False)
        nodes = np.concatenate([gmsh.model.mesh.getNodes(*wall, True)[1] for wall in walls])
        nodes = unit * nodes.reshape(-1, 3)
        assert norm(in_space(nodes[:, : shape.dimension]) - nodes).max() < 1e-12 * unit
        assert np.abs(shape.distance(nodes[:, : shape.dimension])).max() < tolerance * unit
        lower, upper = shape.bounds()
        assert np.all(nodes[:, : shape.dimension] > lower - tolerance * unit)
        assert np.all(nodes[:, : shape.dimension] < upper + tolerance * unit)

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield check
    gmsh.finalize()
