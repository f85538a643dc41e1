"""Seeded random jobs: shapes, gaps, fluids and drives. Every tenth is solved in 3D."""

import numpy as np
from numpy.random import Generator

import cutfem_vp as vp


def _spread(random: Generator, low: float, high: float) -> float:
    """Evenly in the logarithm."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _fluid(random: Generator, most_yield: float = 200, **keys: object) -> vp.Fluid:
    index, stress = random.uniform(0.3, 1.3), _spread(random, most_yield / 300, most_yield)
    return [
        vp.Newtonian(viscosity=1, **keys),
        vp.PowerLaw(consistency=1, flow_index=index, **keys),
        vp.Bingham(viscosity=1, yield_stress=stress, **keys),
        vp.HerschelBulkley(consistency=1, flow_index=index, yield_stress=stress, **keys),
    ][random.choice(4, p=[0.15, 0.15, 0.35, 0.35])]


def _shape(random: Generator, dimension: int, plates: bool = True) -> vp.Shape:
    """About one across, at the origin."""
    origin, half = (0,) * dimension, np.append(0.5, random.uniform(0.15, 0.5, dimension - 1))
    thin = np.append(half[:-1], _spread(random, 0.004, 0.04) if dimension == 2 else 0.04)
    ball, block = vp.Sphere(center=origin, radius=0.4), vp.Box(lower=-half, upper=half)
    shapes = [
        ball,
        vp.Ellipsoid(center=origin, semi_axes=half),
        block,
        ball | block.translated(0.2 * np.eye(dimension)[0]),
        block - vp.Sphere(center=0.5 * np.eye(dimension)[0], radius=0.8 * half.min()),
        vp.Box(lower=-thin, upper=thin),
    ]
    shape = shapes[random.integers(len(shapes) - (not plates))]
    return shape.rotated(random.uniform(0, 180), axis=(0, 0, 1) if dimension == 2 else (0, 1, 0))


def _beside_wall(random: Generator, shape: vp.Shape, wall: float, least: float = 0.004) -> vp.Shape:
    """Moved along x, to leave a random gap before x = `wall`."""
    shift = wall - _spread(random, least, 1.0) - shape.bounds()[1][0]
    return shape.translated(shift * np.eye(shape.dimension)[0])


def _box(*half_widths: float, **keys: object) -> dict:
    return {"lower": -np.array(half_widths), "upper": np.array(half_widths)} | keys


def _stream(random: Generator) -> vp.Case:
    shapes = [_beside_wall(random, _shape(random, 2), 2.0)]
    if random.random() < 0.4:
        shapes.append(_beside_wall(random, _shape(random, 2), shapes[0].bounds()[0][0]))
    fluid = _fluid(random, density=_spread(random, 0.5, 15) * (random.random() < 0.3))
    return vp.Case(
        domain=_box(2, 3), fluid=fluid, bodies=shapes, boundaries={"default": {"value": (0, 1)}}
    )


def _fed_duct(random: Generator) -> vp.Case:
    faces = {"y_lower": {"value": (0, "1.5*(1 - x^2)")}, "y_upper": "outflow"}
    fluid = _fluid(random, 30, density=_spread(random, 0.5, 10) * (random.random() < 0.3))
    bodies = [_beside_wall(random, _shape(random, 2), 1.0, 0.02)]
    return vp.Case(domain=_box(1, 3), fluid=fluid, bodies=bodies, boundaries=faces)


def _pressed_duct(random: Generator) -> vp.Case:
    fluid = _fluid(random, 10)
    drop = 20 + fluid.yield_limit * _spread(random, 14, 50)
    faces = {"y_lower": {"type": "outflow", "pressure": drop}, "y_upper": "outflow"}
    bodies = [_beside_wall(random, _shape(random, 2), 1.0, 0.02)]
    return vp.Case(domain=_box(1, 2), fluid=fluid, bodies=bodies, boundaries=faces)


def _pack(random: Generator) -> vp.Case:
    fluid, corners = _fluid(random, 10), [(0, 0), (1.4, 0.3), (0.5, 1.5)][: random.integers(1, 4)]
    bodies = [
        _shape(random, 2, False).translated(at + random.uniform(-0.1, 0.1, 2)) for at in corners
    ]
    force = 5 + fluid.yield_limit * len(bodies) * _spread(random, 2.5, 8)
    fluid = fluid.replace(body_force=(force, force * random.uniform(-0.5, 0.5)))
    return vp.Case(domain=_box(1.4, 1.4, periodic=("x", "y")), fluid=fluid, bodies=bodies)


def _mixer(random: Generator) -> vp.Case:
    radius = 0.85 + _spread(random, 0.02, 1.0)
    cup = vp.Body(
        shape=vp.Sphere(center=(random.uniform(0, 0.1), 0), radius=radius), fluid_inside=True
    )
    rotor = vp.Body(shape=_shape(random, 2), angular_velocity=2)
    return vp.Case(domain=_box(2, 2), fluid=_fluid(random), bodies=[cup, rotor])


def _sinker(random: Generator, dimension: int = 2) -> vp.Case:
    fluid, shape = _fluid(random, 20), _shape(random, dimension)
    weight = 20 + fluid.yield_limit * _spread(random, 18, 60)
    shape = _beside_wall(random, shape, 2.0, 0.02 if dimension == 2 else 0.2)
    body = vp.Body(shape=shape, force=-weight * np.eye(dimension)[-1])
    domain = _box(2, 3) if dimension == 2 else _box(2, 2, 3, mirror="y")
    return vp.Case(domain=domain, fluid=fluid, bodies=[body])


def _die(random: Generator) -> vp.Case:
    bore, land = _spread(random, 0.08, 0.6), random.uniform(0.5, 2)
    barrel = vp.Cylinder(center=(0, 0, -1), radius=1, length=2)
    die = vp.Body(
        shape=barrel | vp.Cylinder(center=(0, 0, land / 2), radius=bore, length=land),
        fluid_inside=True,
    )
    faces = {"z_lower": {"value": (0, 0, "2*(1 - x^2 - y^2)")}, "z_upper": "outflow"}
    domain = {"lower": (-1.1, -1.1, -2), "upper": (1.1, 1.1, land)}
    return vp.Case(domain=domain, fluid=_fluid(random), bodies=[die], boundaries=faces)


def _annulus(random: Generator) -> vp.Case:
    inner, fluid = random.uniform(0.2, 0.8), _fluid(random, 10)
    offset = (1 - inner) * (1 - _spread(random, 0.02, 1))
    force = 5 + fluid.yield_limit * _spread(random, 1.3, 5) * 2 / (1 - inner)
    hole = vp.Body(shape=vp.Cylinder(center=(0, 0, 0), radius=1), fluid_inside=True)
    spin = random.uniform(0, 3) * (random.random() < 0.5)
    pipe = vp.Body(shape=vp.Cylinder(center=(offset, 0, 0), radius=inner), angular_velocity=spin)
    fluid = fluid.replace(body_force=(0, 0, force))
    return vp.Case(domain=_box(1.05, 1.05, 0.5, periodic="z"), fluid=fluid, bodies=[hole, pipe])


def _solid(random: Generator) -> vp.Case:
    if random.random() < 0.25:
        return _sinker(random, 3)
    shape = _beside_wall(random, _shape(random, 3), 2.0, 0.05)
    spins = random.random() < 0.3
    body = vp.Body(
        shape=shape, **({"angular_velocity": (0, 2, 0)} if spins else {"velocity": (0, 0, 1)})
    )
    return vp.Case(domain=_box(2, 2, 3, mirror="y"), fluid=_fluid(random, 50), bodies=[body])


FAMILIES = (
    _stream,
    _fed_duct,
    _pressed_duct,
    _pack,
    _mixer,
    _sinker,
    _die,
    _annulus,
    _stream,
    _solid,
)


def random_job(seed: int) -> vp.Case:
    family = FAMILIES[seed % len(FAMILIES)]
    return family(np.random.default_rng(seed)).replace(name=f"{family.__name__[1:]}-{seed}")
