"""The paper's particles in a uniform stream of Bingham fluid, in units of D, U and viscosity."""

from typing import Literal

from cutfem_vp.cases.body import Body
from cutfem_vp.cases.boundaries import Boundaries, Boundary
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.tables import Domain, Reference
from cutfem_vp.geometry import Box, Shape, Sphere
from cutfem_vp.rheology import Bingham


def cylinder(bingham: float = 340.7, reynolds: float = 0.0, regularization: float = 1e-3) -> Case:
    """A circular cylinder in a 4 x 6 box, in 2D. C_D = force per length / (viscosity x U)."""
    disc = Sphere(center=(2, 3), radius=0.5)
    return _in_stream("cylinder", disc, ("x", "y"), bingham, reynolds, regularization)


def sphere(bingham: float = 340.7, reynolds: float = 0.0, regularization: float = 1e-3) -> Case:
    """A sphere in a 4 x 4 x 6 box. C_S = force / (3 pi x viscosity x U x D)."""
    ball = Sphere(center=(2, 2, 3), radius=0.5)
    return _in_stream("sphere", ball, ("x", "y", "z"), bingham, reynolds, regularization)


def sphere_cube(
    bingham: float = 340.7, reynolds: float = 0.0, regularization: float = 1e-3
) -> Case:
    """A sphere joined to a cube, with no mirror plane along the grid. C_S as the sphere's."""
    ball = Sphere(center=(1.8, 1.8, 2.8), radius=0.5)
    cube = Box(lower=(1.85, 1.85, 2.85), upper=(2.5, 2.5, 3.5))
    return _in_stream("sphere-cube", ball | cube, (), bingham, reynolds, regularization)


def _in_stream(
    name: str,
    shape: Shape,
    mirror: tuple[Literal["x", "y", "z"], ...],
    bingham: float,
    reynolds: float,
    regularization: float,
) -> Case:
    across = shape.dimension - 1
    stream = Boundary(type="velocity", value=(0,) * across + (1,))
    return Case(
        name=name,
        domain=Domain(
            lower=(0,) * shape.dimension,
            upper=(4,) * across + (6,),
            mirror=mirror[:across] if reynolds else mirror,  # inertia tells fore from aft
        ),
        fluid=Bingham(
            viscosity=1, yield_stress=bingham, regularization=regularization, density=reynolds
        ),
        bodies=(Body(name=name, shape=shape),),
        boundaries=Boundaries(default=stream),
        reference=Reference(drag="viscous" if across == 1 else "stokes"),
    )
