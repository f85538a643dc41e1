"""Small cases for the tests of the `dolfinx` solver."""

import cutfem_vp as vp
from benchmarks.references import ducts
from cutfem_vp.fem.requirements import require_dolfinx

require_dolfinx()  # some tests import its modules before they solve

CHANNEL = {"y_lower": {"value": (0, "x * (4 - x) / 4")}, "y_upper": "outflow"}
PERIODIC = {"periodic": ["x", "y"]}


def solve(case, n, **options):
    return vp.solve(case, "dolfinx", n=n, **options)


def ball(*center, radius=0.5):
    return vp.Sphere(center=center, radius=radius)


def holds(value, right, result, slack=0.0):
    """`slack` is the relative error of the right value itself."""
    assert result.error_estimate <= result.accuracy
    assert abs(value / right - 1) <= result.error_estimate + slack


def pipe(fluid, slip=None, domain=None, **tables):
    """Of radius 1, and by default periodic."""
    wall = vp.Cylinder(center=(0, 0, 0), radius=1)
    return vp.Case(
        domain={"lower": (-1, -1, 0), "upper": (1, 1, 0.5), "periodic": "z"} | (domain or {}),
        fluid=fluid,
        bodies=[vp.Body(name="pipe", shape=wall, fluid_inside=True, slip=slip)],
        **tables,
    )


def pipe_flow_rate(gradient, index=1):
    """With no slip, and a yield stress and consistency of 1."""
    return ducts.pipe_flow_rate(gradient, 2 / gradient, index)


def couette(fluid, domain=None, **bob):
    """A bob of radius 1 in a cup of radius 2."""
    return vp.Case(
        domain={"lower": (-2.1, -2.1), "upper": (2.1, 2.1)} | (domain or {}),
        fluid=fluid,
        bodies=[
            vp.Body(name="cup", shape=ball(0, 0, radius=2), fluid_inside=True),
            vp.Body(name="bob", shape=ball(0, 0, radius=1), **bob),
        ],
    )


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
