"""Small cases for the tests of the `dolfinx` solver."""

import cutfem_vp as vp
from cutfem_vp.fem.requirements import require_dolfinx

require_dolfinx()  # some tests import its modules before they solve

CHANNEL = {"y_lower": {"value": (0, "x * (4 - x) / 4")}, "y_upper": "outflow"}
PERIODIC = {"periodic": ["x", "y"]}


def solve(case, n, **options):
    return vp.solve(case, "dolfinx", n=n, **options)


def ball(*center, radius=0.5):
    return vp.Sphere(center=center, radius=radius)


def in_box(*bodies, dimension=2, bingham=0, domain=None, boundaries=None, fluid=None, **tables):
    """Bodies a, b, ... in the paper's box, by default in a unit stream along the last axis."""
    across = dimension - 1
    stream = {"default": {"value": (0,) * across + (1,)}}
    bodies = [body if isinstance(body, vp.Body) else vp.Body(shape=body) for body in bodies]
    return vp.Case(
        domain={"lower": (0,) * dimension, "upper": (4,) * across + (6,)} | (domain or {}),
        fluid=vp.Bingham(viscosity=1, yield_stress=bingham, **(fluid or {})),
        bodies=[body.replace(name=name) for name, body in zip("abcd", bodies, strict=False)],
        boundaries=stream if boundaries is None else boundaries,
        **tables,
    )
