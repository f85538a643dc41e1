"""Standard problems with published answers."""

from math import pi

from cutfem_vp.cases.body import Body
from cutfem_vp.cases.boundaries import Boundaries, Boundary
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.tables import AxisNames, Domain, Reference, Time
from cutfem_vp.errors import InputError
from cutfem_vp.geometry import Box, Sphere
from cutfem_vp.rheology import Bingham, Newtonian


def cavity(reynolds: float = 1000.0, bingham: float = 0.0, regularization: float = 1e-3) -> Case:
    """A unit square whose lid slides along x at speed 1."""
    return Case(
        name="cavity",
        domain=Domain(lower=(0, 0), upper=(1, 1)),
        fluid=Bingham(
            viscosity=1, yield_stress=bingham, regularization=regularization, density=reynolds
        ),
        boundaries=Boundaries(y_upper=Boundary(type="wall", value=(1, 0))),
    )


def dfg_2d_1() -> Case:
    """Schäfer and Turek's cylinder in a channel: steady flow at Re 20."""
    return _dfg_cylinder("dfg-2d-1", "0.3", 0.2, None)


def dfg_2d_3() -> Case:
    """Schäfer and Turek's cylinder in a channel: the inflow swells to Re 100 and dies away."""
    return _dfg_cylinder("dfg-2d-3", "1.5 * sin(pi * t / 8)", 1.0, Time(end=8))


def _dfg_cylinder(name: str, peak: str, mean_speed: float, time: Time | None) -> Case:
    inflow = Boundary(type="velocity", value=(f"{peak} * 4 * y * (0.41 - y) / 0.41^2", 0))
    return Case(
        name=name,
        domain=Domain(lower=(0, 0), upper=(2.2, 0.41)),
        fluid=Newtonian(density=1, viscosity=1e-3),
        bodies=(Body(name="cylinder", shape=Sphere(center=(0.2, 0.2), radius=0.05)),),
        boundaries=Boundaries(x_lower=inflow, x_upper=Boundary(type="outflow")),
        time=time,
        reference=Reference(length=0.1, speed=mean_speed, drag="inertial", direction=(1, 0)),
    )


def square(bingham: float = 50.0, reynolds: float = 0.0, regularization: float = 1e-3) -> Case:
    """A unit square, face on, in a 6 x 6 box. C_D = force per length / (viscosity x U)."""
    return Case(
        name="square",
        domain=Domain(lower=(0, 0), upper=(6, 6), mirror=("x",) if reynolds else ("x", "y")),
        fluid=Bingham(
            viscosity=1, yield_stress=bingham, regularization=regularization, density=reynolds
        ),
        bodies=(Body(name="square", shape=Box(lower=(2.5, 2.5), upper=(3.5, 3.5))),),
        boundaries=Boundaries(default=Boundary(type="velocity", value=(0, 1))),
        reference=Reference(drag="viscous"),
    )


def cylinder_array(solid_fraction: float = 0.3) -> Case:
    """A square array of cylinders: one unit cell, under a unit pressure gradient along y.

    The published force / (viscosity x superficial speed) is 1 / flow rate.
    """
    return _array("cylinder", 2, solid_fraction, pi)


def sphere_array(solid_fraction: float = 0.125) -> Case:
    """A simple cubic array of spheres: one unit cell, under a unit pressure gradient along z.

    The published force / Stokes drag is 1 / (6 pi x radius x flow rate).
    """
    return _array("sphere", 3, solid_fraction, 4 * pi / 3)


def _array(body: str, dimension: int, solid_fraction: float, unit_volume: float) -> Case:
    touching = unit_volume / 2**dimension
    if not 0 < solid_fraction <= touching:
        problem = f"should be above 0 and at most {touching:.4f}, where the {body}s touch"
        raise InputError("solid_fraction", problem)
    ball = Sphere(
        center=(0.5,) * dimension, radius=(solid_fraction / unit_volume) ** (1 / dimension)
    )
    axes: AxisNames = ("x", "y") if dimension == 2 else ("x", "y", "z")
    return Case(
        name=f"{body}-array",
        domain=Domain(lower=(0,) * dimension, upper=(1,) * dimension, periodic=axes, mirror=axes),
        fluid=Newtonian(viscosity=1, body_force=(0,) * (dimension - 1) + (1,)),
        bodies=(Body(name=body, shape=ball),),
    )
