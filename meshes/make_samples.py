"""Write the sample surfaces beside this script. Each is about 1 across, and centred on 0."""

from pathlib import Path

import numpy as np
import trimesh


def dimpled() -> trimesh.Trimesh:
    """A ball with a smooth hollow on top: concave, and symmetric in x and in y."""
    mesh = trimesh.creation.icosphere(subdivisions=3, radius=0.5)
    x, y, z = mesh.vertices.T
    hollow = 0.9 * np.maximum(z, 0) * np.exp(-(x**2 + y**2) / 0.3**2)
    return trimesh.Trimesh(np.stack([x, y, z - hollow], axis=-1), mesh.faces)


def cup() -> trimesh.Trimesh:
    """Open at the top, with sharp edges and a wall a quarter of its width."""
    profile = [(0, -0.5), (0.5, -0.5), (0.5, 0.5), (0.25, 0.5), (0.25, 0), (0, 0)]
    return trimesh.creation.revolve(profile, sections=32)


def pebble() -> trimesh.Trimesh:
    """Smooth, with no symmetry."""
    mesh = trimesh.creation.icosphere(subdivisions=2)
    x, y, z = mesh.vertices.T
    radius = 0.5 + 0.12 * x * y + 0.08 * z * (z + x) + 0.05 * y**3
    return trimesh.Trimesh(mesh.vertices * radius[:, None], mesh.faces)


if __name__ == "__main__":
    folder = Path(__file__).parent
    dimpled().export(folder / "dimpled.stl")
    cup().export(folder / "cup.obj", header=None, digits=7)
    pebble().export(folder / "pebble.ply")
