"""A surface that gmsh exports is the shape that its source describes."""

from pathlib import Path

import gmsh
import numpy as np
import pytest

import cutfem_vp as vp


def test_the_sample_source_gives_the_sphere_cube(tmp_path):
    gmsh.initialize(["gmsh", "-v", "0"], interruptible=False)
    try:
        gmsh.open(str(Path(__file__).parents[2] / "meshes" / "sphere-cube.geo"))
        gmsh.model.mesh.generate(2)
        gmsh.write(str(tmp_path / "particle.stl"))
    finally:
        gmsh.finalize()
    points = np.random.default_rng(0).uniform((1, 1, 2), (3, 3, 4), (500, 3))
    exact = vp.cases.sphere_cube().bodies[0].shape.distance(points)
    faceted = vp.Stl(file=tmp_path / "particle.stl").distance(points)
    assert faceted.clip(0) == pytest.approx(exact.clip(0), abs=2e-3)  # a facet's sagitta
