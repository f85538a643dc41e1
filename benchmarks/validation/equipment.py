"""Ports at any angle, and images: `python -m benchmarks.validation.equipment [CHECK ...]`.

`turned=6=4` runs the directions from the fifth to the sixth. It exits 1 if a check misses.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import cutfem_vp as vp
from benchmarks.reference_values import SPHERE_ARRAY
from cutfem_vp.parallel import world

PASTE = vp.HerschelBulkley(yield_stress=3, consistency=1, flow_index=0.6)
WATER = vp.Newtonian(viscosity=1)
MISSES = []


def say(words, is_met):
    MISSES.extend([words] * (not is_met))
    if world().rank == 0:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{words}  [{time.process_time():.0f} s, {peak:.1f} GB]", flush=True)


def nozzle(way):
    return vp.Case(
        fluid=PASTE,
        bodies=[
            vp.Body(shape=vp.Cone(start=0 * way, end=3 * way, radii=(1, 0.6)), fluid_inside=True)
        ],
        ports=[
            {"name": "in", "at": 0 * way, "type": "flow-rate", "value": 1},
            {"name": "out", "at": 3 * way, "type": "outflow"},
        ],
    )


def turned(count="10", skipped="0"):
    """A nozzle in seeded directions, against the aligned one in its meridian."""
    aligned = vp.solve(nozzle(np.eye(3)[2]), accuracy=5e-4).pressure_drop
    for way in np.random.default_rng(0).normal(size=(int(count), 3))[int(skipped) :]:
        result = vp.solve(nozzle(way / np.linalg.norm(way)), accuracy=0.02)
        error, bar = (
            result.pressure_drop / aligned - 1,
            result.error_bars["pressure_drop"] / aligned,
        )
        say(f"turned: {error:+.2%}, with a bar of {bar:.2%}", abs(error) <= bar)


def cone():
    """The mean residence time in one that widens, in its meridian and in 3D."""
    shape = vp.Cone(start=(0, 0, 0), end=(0, 0, 3), radii=(0.5, 1))
    case = nozzle(np.eye(3)[2]).replace(
        fluid=WATER, bodies=[vp.Body(shape=shape, fluid_inside=True)]
    )
    for is_round in True, False:
        lines = vp.solve(case, axisymmetric=is_round).pathlines()
        error = lines.mean_residence_time / (1.75 * np.pi) - 1
        say(f"cone: {error:+.2%}", abs(error) <= 0.01 and not lines.remaining)


def imaged(solid, fluid, folder):
    np.save(file := Path(folder) / "image.npy", solid)
    return vp.Case(
        domain={"lower": (0, 0, 0), "upper": (1, 1, 1), "periodic": ("x", "y", "z")},
        fluid=fluid.replace(body_force=(1, 0, 0)),
        bodies=[vp.Voxels(file=file, voxel_size=1 / len(solid), periodic=("x", "y", "z"))],
    )


def balls(centers, radius, size=128):
    """A periodic image of them."""
    line, solid = (np.arange(size) + 0.5) / size, np.zeros((size,) * 3, bool)
    for center in centers:
        x, y, z = (((line - each + 0.5) % 1 - 0.5) ** 2 for each in center)
        solid |= x[:, None, None] + y[:, None] + z < radius**2
    return solid


def array():
    """The permeability of an image of a cubic array."""
    fraction, drag = max(SPHERE_ARRAY.items())
    radius = (3 * fraction / (4 * np.pi)) ** (1 / 3)
    with tempfile.TemporaryDirectory() as folder:
        result = vp.solve(imaged(balls([(0.5, 0.5, 0.5)], radius), WATER, folder), accuracy=0.01)
    error = result.engineering["permeability"] * 6 * np.pi * radius * drag - 1
    say(f"array: {error:+.2%}", abs(error) <= 0.02)


def pack():
    """The permeability and the threshold gradient of an image of twenty random spheres."""
    random, centers, radius = np.random.default_rng(0), np.zeros((0, 3)), 0.15
    while len(centers) < 20:
        center = random.random(3)
        if np.all(np.linalg.norm((centers - center + 0.5) % 1 - 0.5, axis=1) > 2 * radius):
            centers = np.vstack([centers, center])
    solid = balls(centers, radius)
    with tempfile.TemporaryDirectory() as folder:
        flow = vp.solve(imaged(solid, WATER, folder), accuracy=0.03)
        permeability = flow.engineering["permeability"]
        say(f"pack: permeability {permeability:.4g} +/- {flow.error_estimate:.1%}", flow.converged)
        limit = vp.onset(imaged(solid, PASTE, folder), accuracy=0.03)
        found = f"{limit.load_factor:.4g} +/- {limit.error_estimate:.1%}"
        say(f"pack: threshold gradient {found}", limit.converged)


if __name__ == "__main__":
    for asked in sys.argv[1:] or ["turned", "cone", "array", "pack"]:
        name, *arguments = asked.split("=")
        {"turned": turned, "cone": cone, "array": array, "pack": pack}[name](*arguments)
    sys.exit(bool(MISSES))
