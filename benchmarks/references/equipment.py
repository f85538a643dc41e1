"""Cases of real equipment, in SI units apart from the throat."""

from pathlib import Path

import numpy as np

import cutfem_vp as vp

MESHES = Path(__file__).parents[2] / "meshes"


def throat() -> vp.Case:
    """A Newtonian flow between two discs that are a 64th of the channel apart."""
    return vp.Case(
        name="throat",
        domain={"lower": (0, 0), "upper": (3, 1)},
        fluid=vp.Newtonian(viscosity=1),
        bodies=[vp.Sphere(center=(1.5, y), radius=0.6) for y in (1.1148125, -0.1008125)],
        boundaries={"x_lower": {"value": ("6*y*(1 - y)", 0)}, "x_upper": "outflow"},
    )


def nozzle(bore: float = 0.1) -> vp.Case:
    """A paste pushed from a barrel through a die, `bore` times as wide."""
    barrel = vp.Cylinder(center=(0, 0, -0.005), radius=0.0042, length=0.01)
    die = vp.Cylinder(center=(0, 0, 0.005), radius=bore * 0.0042, length=0.01)
    return vp.Case(
        name="nozzle",
        domain={"lower": (-0.0044, -0.0044, -0.01), "upper": (0.0044, 0.0044, 0.01)},
        fluid=vp.HerschelBulkley(yield_stress=500, consistency=100, flow_index=0.4),
        bodies=[vp.Body(name="die", shape=barrel | die, fluid_inside=True)],
        boundaries={"z_lower": {"value": (0, 0, 1e-4)}, "z_upper": "outflow"},
    )


def annulus(gradient: float = 736.2, spin: float = 0.0) -> vp.Case:
    """Mud between a hole and an eccentric drill pipe, under a pressure gradient."""
    hole = vp.Cylinder(center=(0, 0, 0), radius=0.108)
    pipe = vp.Cylinder(center=(0, -0.0267, 0), radius=0.0635)
    return vp.Case(
        name="annulus",
        domain={"lower": (-0.11, -0.11, 0), "upper": (0.11, 0.11, 0.02), "periodic": "z"},
        fluid=vp.HerschelBulkley(
            yield_stress=8,
            consistency=0.6,
            flow_index=0.6,
            density=1200,
            body_force=(0, 0, gradient),
        ),
        bodies=[
            vp.Body(name="hole", shape=hole, fluid_inside=True),
            vp.Body(name="pipe", shape=pipe, angular_velocity=(0, 0, spin)),
        ],
    )


def vane() -> vp.Case:
    """A rheometer's four blades in a cup of gel."""
    blade = vp.Box(lower=(-0.011, -0.0004), upper=(0.011, 0.0004))
    return vp.Case(
        name="vane",
        domain={"lower": (-0.023, -0.023), "upper": (0.023, 0.023)},
        fluid=vp.HerschelBulkley(yield_stress=30, consistency=10, flow_index=0.4, density=1000),
        bodies=[
            vp.Body(name="cup", shape=vp.Sphere(center=(0, 0), radius=0.022), fluid_inside=True),
            vp.Body(name="vane", shape=blade | blade.rotated(90), angular_velocity=0.1),
        ],
    )


def pack() -> vp.Case:
    """A periodic bed of thirty discs, dropped at random, that fill 45% of it."""
    count, radius = 30, 0.0005
    side = radius * float(np.sqrt(count * np.pi / 0.45))
    random, centers = np.random.default_rng(1), np.empty((0, 2))
    while len(centers) < count:
        center = random.uniform(0, side, 2)
        offsets = (centers - center + side / 2) % side - side / 2
        if np.all(np.linalg.norm(offsets, axis=1) > 2 * radius):
            centers = np.vstack([centers, center])
    return vp.Case(
        name="pack",
        domain={"lower": (0, 0), "upper": (side, side), "periodic": ("x", "y")},
        fluid=vp.Bingham(viscosity=0.05, yield_stress=10, body_force=(2e5, 0)),
        bodies=[vp.Sphere(center=center, radius=radius) for center in centers.tolist()],
    )


def grain() -> vp.Case:
    """A tilted grain of gravel under its buoyant weight, in a mud."""
    shape = vp.Ellipsoid(center=(0, 0, 0), semi_axes=(0.0025, 0.00125, 0.00125))
    return vp.Case(
        name="grain",
        domain={"lower": (-0.01, -0.01, -0.0125), "upper": (0.01, 0.01, 0.0125), "mirror": "y"},
        fluid=vp.HerschelBulkley(yield_stress=2, consistency=0.6, flow_index=0.6),
        bodies=[vp.Body(name="grain", shape=shape.rotated(45, "y"), force=(0, 0, -2.2472e-4))],
    )


def paddle(dimension: int = 3) -> vp.Case:
    """A flat paddle at 100 rpm in a round tank of paste."""
    corner, blade = (np.array(c[:dimension]) for c in [(0.105, 0.105, 0.1), (0.05, 0.004, 0.015)])
    tank = vp.Cylinder(center=0 * corner, radius=0.1)
    return vp.Case(
        name="paddle",
        domain={"lower": -corner, "upper": corner, "mirror": ["z"] * (dimension == 3)},
        fluid=vp.HerschelBulkley(yield_stress=15, consistency=3, flow_index=0.5, density=1000),
        bodies=[
            vp.Body(name="tank", shape=tank, fluid_inside=True),
            vp.Body(name="paddle", shape=vp.Box(lower=-blade, upper=blade), angular_velocity=10.5),
        ],
    )


def slipping(shape: vp.Shape, mirror: str, vessel: vp.Shape | None = None) -> vp.Case:
    """A body about 1 across, pulled at Bi 10 through a paste that slips on it."""
    slip = vp.Slip(yield_stress=5, friction=20)
    return vp.Case(
        name="slipping",
        domain={"lower": (-2, -2, -3), "upper": (2, 2, 3), "mirror": tuple(mirror)},
        fluid=vp.Bingham(viscosity=1, yield_stress=10),
        bodies=[
            vp.Body(name="part", shape=shape, velocity=(0, 0, 1), slip=slip),
            *([vp.Body(name="tube", shape=vessel, fluid_inside=True)] if vessel else []),
        ],
        reference={"length": 1},
    )


def slipping_sphere() -> vp.Case:
    tube = vp.Cylinder(center=(0, 0, 0), radius=2)
    return slipping(vp.Sphere(center=(0, 0, 0), radius=0.5), "z", tube)


def slipping_part() -> vp.Case:
    return slipping(vp.Stl(file=MESHES / "dimpled.stl"), "xy")
