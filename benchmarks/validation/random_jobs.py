"""Seeded random jobs: shapes, gaps, fluids and drives. Every tenth is solved in 3D."""

import numpy as np
from numpy.random import Generator
from scipy.integrate import quad

import cutfem_vp as vp
from cutfem_vp.arrays import in_space


def spread(random: Generator, low: float, high: float) -> float:
    """Evenly in the logarithm."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _fluid(random: Generator, most_yield: float = 200, **keys: object) -> vp.Fluid:
    index, stress = random.uniform(0.3, 1.3), spread(random, most_yield / 300, most_yield)
    return [
        vp.Newtonian(viscosity=1, **keys),
        vp.PowerLaw(consistency=1, flow_index=index, **keys),
        vp.Bingham(viscosity=1, yield_stress=stress, **keys),
        vp.HerschelBulkley(consistency=1, flow_index=index, yield_stress=stress, **keys),
    ][random.choice(4, p=[0.15, 0.15, 0.35, 0.35])]


def _shape(random: Generator, dimension: int, plates: bool = True) -> vp.Shape:
    """About one across, at the origin."""
    origin, half = (0,) * dimension, np.append(0.5, random.uniform(0.15, 0.5, dimension - 1))
    thin = np.append(half[:-1], spread(random, 0.004, 0.04) if dimension == 2 else 0.04)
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
    shift = wall - spread(random, least, 1.0) - shape.bounds()[1][0]
    return shape.translated(shift * np.eye(shape.dimension)[0])


def _box(*half_widths: float, **keys: object) -> dict:
    return {"lower": -np.array(half_widths), "upper": np.array(half_widths)} | keys


def _stream(random: Generator) -> vp.Case:
    shapes = [_beside_wall(random, _shape(random, 2), 2.0)]
    if random.random() < 0.4:
        shapes.append(_beside_wall(random, _shape(random, 2), shapes[0].bounds()[0][0]))
    fluid = _fluid(random, density=spread(random, 0.5, 15) * (random.random() < 0.3))
    return vp.Case(
        domain=_box(2, 3), fluid=fluid, bodies=shapes, boundaries={"default": {"value": (0, 1)}}
    )


def _fed_duct(random: Generator) -> vp.Case:
    faces = {"y_lower": {"value": (0, "1.5*(1 - x^2)")}, "y_upper": "outflow"}
    fluid = _fluid(random, 30, density=spread(random, 0.5, 10) * (random.random() < 0.3))
    bodies = [_beside_wall(random, _shape(random, 2), 1.0, 0.02)]
    return vp.Case(domain=_box(1, 3), fluid=fluid, bodies=bodies, boundaries=faces)


def _pressed_duct(random: Generator) -> vp.Case:
    fluid = _fluid(random, 10)
    drop = 20 + fluid.yield_limit * spread(random, 14, 50)
    faces = {"y_lower": {"type": "outflow", "pressure": drop}, "y_upper": "outflow"}
    bodies = [_beside_wall(random, _shape(random, 2), 1.0, 0.02)]
    return vp.Case(domain=_box(1, 2), fluid=fluid, bodies=bodies, boundaries=faces)


def _pack(random: Generator) -> vp.Case:
    fluid, corners = _fluid(random, 10), [(0, 0), (1.4, 0.3), (0.5, 1.5)][: random.integers(1, 4)]
    bodies = [
        _shape(random, 2, False).translated(at + random.uniform(-0.1, 0.1, 2)) for at in corners
    ]
    force = 5 + fluid.yield_limit * len(bodies) * spread(random, 2.5, 8)
    fluid = fluid.replace(body_force=(force, force * random.uniform(-0.5, 0.5)))
    return vp.Case(domain=_box(1.4, 1.4, periodic=("x", "y")), fluid=fluid, bodies=bodies)


def _mixer(random: Generator) -> vp.Case:
    radius = 0.85 + spread(random, 0.02, 1.0)
    cup = vp.Body(
        shape=vp.Sphere(center=(random.uniform(0, 0.1), 0), radius=radius), fluid_inside=True
    )
    rotor = vp.Body(shape=_shape(random, 2), angular_velocity=2)
    return vp.Case(domain=_box(2, 2), fluid=_fluid(random), bodies=[cup, rotor])


def _sinker(random: Generator, dimension: int = 2) -> vp.Case:
    fluid, shape = _fluid(random, 20), _shape(random, dimension)
    weight = 20 + fluid.yield_limit * spread(random, 18, 60)
    shape = _beside_wall(random, shape, 2.0, 0.02 if dimension == 2 else 0.2)
    body = vp.Body(shape=shape, force=-weight * np.eye(dimension)[-1])
    domain = _box(2, 3) if dimension == 2 else _box(2, 2, 3, mirror="y")
    return vp.Case(domain=domain, fluid=fluid, bodies=[body])


def _die(random: Generator) -> vp.Case:
    bore, land = spread(random, 0.08, 0.6), random.uniform(0.5, 2)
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
    offset = (1 - inner) * (1 - spread(random, 0.02, 1))
    force = 5 + fluid.yield_limit * spread(random, 1.3, 5) * 2 / (1 - inner)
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


def exact_loads(case: vp.Case) -> dict[str, list[float]]:
    """Of a lone free body, which the fluid holds up."""
    weight = case.bodies[0].force if len(case.bodies) == 1 else None
    return {"loads": [*-in_space(np.array(weight)), 0, 0, 0]} if weight else {}


def _layer(random: Generator, is_round: bool = False) -> vp.Case:
    """A film or a pipe, from 1% to 100% over its onset."""
    stress = spread(random, 1, 100)
    force = stress * (1 + spread(random, 0.01, 1)) * (1 + is_round)
    law = {"consistency": 1, "flow_index": random.choice([1, random.uniform(0.4, 1)])}
    fluid = vp.HerschelBulkley(yield_stress=stress, **law)
    if not is_round:
        domain = {"lower": (0, 0), "upper": (random.uniform(0.5, 2), 1), "periodic": "x"}
        fluid = fluid.replace(body_force=(force, 0))
        return vp.Case(domain=domain, fluid=fluid, boundaries={"y_upper": "slip"})
    half, pipe = random.uniform(1.02, 1.3), vp.Cylinder(center=(0, 0, 0), radius=1)
    return vp.Case(
        domain=_box(half, half, 0.5, periodic="z"),
        fluid=fluid.replace(body_force=(0, 0, force)),
        bodies=[vp.Body(name="pipe", shape=pipe, fluid_inside=True)],
        outputs={"core": {"value": "w", "at": (0, 0, 0)}},
    )


def _pipe(random: Generator) -> vp.Case:
    return _layer(random, is_round=True)


def exact_answers(case: vp.Case) -> dict[str, list[float]] | None:
    """Of a film or a pipe, by integrating the law across it."""
    if not case.name.startswith(("layer", "pipe")):
        return None
    fluid, power = case.fluid, case.dimension - 1
    wall = max(fluid.body_force) / power

    def moment(order: int) -> float:
        def rate(place: float) -> float:
            return max(wall * place - fluid.yield_stress, 0) ** (1 / fluid.flow_index)

        return quad(lambda place: place**order * rate(place), fluid.yield_stress / wall, 1)[0]

    if power == 1:
        return {"flow_rate": [moment(1), 0, 0]}
    loads = [0, 0, 2 * np.pi * wall, 0, 0, 0]
    return {"flow_rate": [np.pi * moment(2), 0, 0], "outputs.core": [moment(0)], "loads": loads}


def _bend(random: Generator) -> vp.Case:
    inner, leg = spread(random, 0.2, 2), random.uniform(1, 3)
    outer, end = inner + 1, inner + 1.2
    ring = vp.Sphere(center=(0, 0), radius=outer) - vp.Sphere(center=(0, 0), radius=inner)
    legs = [((inner, -leg - 1), (outer, 0)), ((-leg - 1, inner), (0, outer))]
    shape = ring & vp.Box(lower=(0, 0), upper=(9, 9))
    for lower, upper in legs:
        shape |= vp.Box(lower=lower, upper=upper)
    return vp.Case(
        domain={"lower": (-leg, -leg), "upper": (end, end)},
        fluid=_fluid(random, 30, density=spread(random, 1, 30) * (random.random() < 0.4)),
        bodies=[vp.Body(shape=shape, fluid_inside=True)],
        boundaries={"y_lower": {"type": "flow-rate", "value": 1}, "x_lower": "outflow"},
    )


def _wake(random: Generator) -> vp.Case:
    shape = _shape(random, 2).translated((random.uniform(-0.5, 0.5), -1.5))
    faces = {"default": "slip", "y_lower": {"value": (0, 1)}, "y_upper": "outflow"}
    fluid = _fluid(random, 20, density=spread(random, 5, 40))
    return vp.Case(domain=_box(2, 4), fluid=fluid, bodies=[shape], boundaries=faces)


def _eccentric(random: Generator) -> vp.Case:
    """A round rotor, or one with a shape that turns about a pivot of its own."""
    pivot, is_round = (random.uniform(0.2, 0.7), 0), random.random() < 0.5
    shape = vp.Sphere(center=(0, 0), radius=0.6) if is_round else _shape(random, 2, False)
    cup = vp.Body(shape=vp.Sphere(center=(0, 0), radius=1.5), fluid_inside=True)
    rotor = vp.Body(name="rotor", shape=shape.translated(pivot), angular_velocity=2, pivot=pivot)
    fluid = _fluid(random, 50, density=spread(random, 1, 20) * is_round)
    return vp.Case(domain=_box(1.6, 1.6), fluid=fluid, bodies=[cup, rotor])


def _probed(random: Generator) -> vp.Case:
    """Two outputs of a disc in a duct."""
    center, radius = (random.uniform(-0.3, 0.3), 0), random.uniform(0.2, 0.45)
    window = vp.Sphere(center=(random.uniform(-0.5, 0.5), random.uniform(-1, 1)), radius=0.7)
    kinds = [
        {"value": "v", "at": (random.uniform(-0.7, 0.7), random.choice([-1, 1]) * 0.7)},
        {"value": "p", "at": (center[0], -radius - random.uniform(0, 0.5))},
        {"mean": "shear_stress", "on": "disc"},
        {"mean": "speed", "within": window},
        {"integral": "strain_rate^2", "within": window},
        {"max": "speed"},
        {"of": "faces.x_upper.force.1"},
    ]
    return vp.Case(
        domain=_box(1, 2),
        fluid=_fluid(random, 10, density=spread(random, 1, 20) * (random.random() < 0.4)),
        bodies=[vp.Body(name="disc", shape=vp.Sphere(center=center, radius=radius))],
        boundaries={"y_lower": {"type": "flow-rate", "value": 2}, "y_upper": "outflow"},
        outputs={f"q{i}": kinds[i] for i in random.choice(len(kinds), 2, replace=False)},
    )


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
MORE_FAMILIES = (
    _layer,
    _bend,
    _wake,
    _eccentric,
    _probed,
    _pipe,
    _probed,
    _eccentric,
    _probed,
    _solid,
)
"""From seed 10,000 on, every other ten are these."""


def random_job(seed: int) -> vp.Case:
    family = (MORE_FAMILIES if seed >= 10_000 and seed // 10 % 2 else FAMILIES)[seed % 10]
    return family(np.random.default_rng(seed)).replace(name=f"{family.__name__[1:]}-{seed}")
