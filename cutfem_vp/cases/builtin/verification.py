"""Cases with exact solutions, in units of their largest speed."""

from cutfem_vp.cases.body import Body
from cutfem_vp.cases.builtin.viscometric import ChannelFlow, CouetteFlow, PipeFlow
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.tables import Domain, ExactVelocity, Initial, Reference, Time
from cutfem_vp.errors import InputError
from cutfem_vp.geometry import Cylinder, Sphere
from cutfem_vp.rheology import Bingham, Newtonian


def taylor_green(reynolds: float = 100.0) -> Case:
    """Decaying vortices in a periodic unit square, up to time 1."""
    if not reynolds > 0:
        raise InputError("reynolds", f"should be greater than 0, not {reynolds}")
    vortices = ("sin(2*pi*x) * cos(2*pi*y)", "-cos(2*pi*x) * sin(2*pi*y)")
    decaying = tuple(f"{each} * exp(-8 * pi^2 * t / {reynolds})" for each in vortices)
    return Case(
        name="taylor-green",
        domain=Domain(lower=(0, 0), upper=(1, 1), periodic=("x", "y")),
        fluid=Newtonian(density=1, viscosity=1 / reynolds),
        time=Time(end=1),
        initial=Initial(velocity=vortices),
        reference=Reference(length=1, speed=1),
        exact=ExactVelocity(velocity=decaying),
    )


def poiseuille(z0: float = 0.5, regularization: float = 1e-2) -> Case:
    """Bingham flow along x between plates at y = -1 and 1, with a plug out to |y| = z0."""
    gradient = 2 / _sheared_part(z0) ** 2
    return Case(
        name="poiseuille",
        domain=Domain(lower=(0, -1), upper=(0.5, 1), periodic=("x",)),
        fluid=Bingham(
            viscosity=1,
            yield_stress=z0 * gradient,
            regularization=regularization,
            body_force=(gradient, 0),
        ),
        reference=Reference(length=2, speed=1),
        exact=ChannelFlow(),
    )


def pipe(z0: float = 0.25, regularization: float = 1e-3) -> Case:
    """Bingham flow along z in an embedded pipe of diameter 1, whose plug has diameter z0."""
    gradient = 16 / _sheared_part(z0) ** 2
    return Case(
        name="pipe",
        domain=Domain(
            lower=(-0.625, -0.625, 0),
            upper=(0.625, 0.625, 0.25),
            periodic=("z",),
            mirror=("x", "y"),
        ),
        fluid=Bingham(
            viscosity=1,
            yield_stress=z0 * gradient / 4,
            regularization=regularization,
            body_force=(0, 0, gradient),
        ),
        bodies=(
            Body(name="pipe", shape=Cylinder(center=(0, 0, 0), radius=0.5), fluid_inside=True),
        ),
        reference=Reference(length=1, speed=1),
        exact=PipeFlow(),
    )


def couette(bingham: float = 10.0, reynolds: float = 0.0, regularization: float = 1e-3) -> Case:
    """Bingham fluid between a turning disc of diameter 1 and a fixed vessel of diameter 2."""
    return Case(
        name="couette",
        domain=Domain(lower=(-1.125, -1.125), upper=(1.125, 1.125)),
        fluid=Bingham(
            viscosity=1, yield_stress=bingham, regularization=regularization, density=reynolds
        ),
        bodies=(
            Body(name="inner", shape=Sphere(center=(0, 0), radius=0.5), angular_velocity=(0, 0, 2)),
            Body(name="outer", shape=Sphere(center=(0, 0), radius=1), fluid_inside=True),
        ),
        reference=Reference(length=1, speed=1),
        exact=CouetteFlow(),
    )


def _sheared_part(z0: float) -> float:
    if not 0 <= z0 < 1:
        raise InputError("z0", f"is the plug's share of the width, from 0 to under 1, not {z0}")
    return 1 - z0
