"""Results whose flows are known in closed form, to test what comes after a solve."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import cutfem_vp as vp
from cutfem_vp.arrays import lattice, norm
from cutfem_vp.parallel import world
from cutfem_vp.results.flow import Cells, Sample
from cutfem_vp.results.loads import BodyResult


@dataclass
class AnalyticFlow:
    case: Any
    lines: tuple
    velocity: Any
    pressure: Any = lambda points: 3 + points[:, 0]

    def sample(self, points):
        sample = Sample.blank(*points.shape)
        wet = self.case.distance(points) > 0
        steps = 1e-6 * self.case.scales.length * np.eye(points.shape[1])
        at = points[wet]
        sample.velocity[wet], sample.pressure[wet] = self.velocity(at), self.pressure(at)
        slopes = [(self.velocity(at + s) - self.velocity(at - s)) / (2 * s.max()) for s in steps]
        sample.gradient[wet] = np.stack(slopes, axis=-1)
        return sample


def result_of(case, velocity, *pressure, cells=24, graded=False, **more):
    fractions = np.linspace(-1, 1, cells + 1)
    fractions = (1 + (np.sinh(fractions) / np.sinh(1) if graded else fractions)) / 2
    lines = tuple(a + (b - a) * fractions for a, b in zip(case.lower, case.upper, strict=True))
    at_rest = BodyResult(np.zeros(case.dimension), np.zeros(3))
    defaults = {
        "comm": world(),
        "converged": True,
        "unknowns": cells**case.dimension,
        "spacing": min(np.diff(line).min() for line in lines),
        "bodies": {body.name: at_rest for body in case.bodies},
        "solver": "analytic",
    }
    flow = AnalyticFlow(case, lines, velocity, *pressure)
    return vp.Result(case=case, flow=flow, **defaults | more)


def halved_near(lines, distance, levels):
    """The cells to halve at each level: those within their own diagonal of a distance's zero."""
    indices, halved = lattice(*(np.arange(len(line) - 1) for line in lines)), []
    for level in range(levels):
        lower, upper = (
            np.transpose(
                [
                    np.interp(i / 2**level, range(len(x)), x)
                    for i, x in zip(end.T, lines, strict=True)
                ]
            )
            for end in (indices, indices + 1)
        )
        halved.append(indices[distance((lower + upper) / 2) < norm(upper - lower)])
        children = 2 * halved[-1][:, None] + lattice(*[np.arange(2)] * len(lines))
        indices = children.reshape(-1, len(lines))
    return tuple(halved)


def refine(result, distance, levels, plane=None, mirrors=()):
    """Give the result's flow `cells`. It needs an even number along a mirror's axis or a radius."""
    lines = list(result.flow.lines)
    radial = plane.along[:1] if plane and plane.form == "axisymmetric" else []
    for axis in {*radial, *(mirror.axis for mirror in mirrors)}:
        lines[axis] = lines[axis][len(lines[axis]) // 2 :]
    lines = tuple(lines[axis] for axis in plane.along) if plane else tuple(lines)
    halved = halved_near(lines, lambda p: distance(plane.place(p) if plane else p), levels)
    result.flow.cells = Cells(lines, halved, plane, mirrors)
    result.spacing /= 2**levels
    return result


YIELD_STRESS, YIELD_RADIUS = 4.0, 1.3


def spin(radius):
    """Bingham fluid of unit viscosity, in which the stress is yield stress x (b / radius)^2."""
    ratio = np.maximum(YIELD_RADIUS / radius, 1)
    return YIELD_STRESS * ((ratio**2 - 1) / 2 - np.log(ratio))


def spinning_disc(scale=1.0, name="disc", **more):
    """A disc of radius 0.5 that turns in a box of side 4, all lengths times `scale`."""
    disc = vp.Sphere(center=(0, 0), radius=0.5 * scale)
    case = vp.Case(
        domain=vp.Domain(lower=(-2 * scale,) * 2, upper=(2 * scale,) * 2),
        fluid=vp.Bingham(viscosity=1, yield_stress=YIELD_STRESS, regularization=1e-6),
        bodies=[vp.Body(name=name, shape=disc, angular_velocity=spin(0.5))],
    )

    def velocity(points):
        return spin(np.hypot(*points.T) / scale)[:, None] * points[:, ::-1] * (-1, 1)

    return result_of(case, velocity, **more)


def stokes_velocity(points):
    """Of a unit stream along z past the built-in sphere, as if there were no walls."""
    arms = points - (2, 2, 3)
    ratio = 0.5 / np.linalg.norm(arms, axis=1, keepdims=True)
    along = (1 - 0.75 * ratio - 0.25 * ratio**3) * (0, 0, 1)
    return along - 3 * (ratio**3 - ratio**5) * arms[:, 2:] * arms


def stokes_pressure(points):
    arms = points - (2, 2, 3)
    return -0.75 * arms[:, 2] / np.linalg.norm(arms, axis=1) ** 3


def stokes_sphere(bingham=0.0, **more):
    more.setdefault("bodies", {"sphere": BodyResult(np.array([0, 0, 3 * np.pi]), np.zeros(3))})
    case = vp.cases.sphere(bingham=bingham)
    return result_of(case, stokes_velocity, stokes_pressure, graded=True, **more)


def plug_in_a_pipe(axis=2, **more):
    """Radius 1 and plug radius 0.4, along a periodic axis of length 1."""
    along = np.eye(3)[axis]
    pipe = vp.Cylinder(center=(0, 0, 0), radius=1, axis=along)
    case = vp.Case(
        domain=vp.Domain(lower=1.1 * (along - 1), upper=1.1 - 0.1 * along, periodic="xyz"[axis]),
        fluid=vp.Bingham(
            viscosity=1, yield_stress=0.8, regularization=1e-6, body_force=(4 * along).tolist()
        ),
        bodies=[vp.Body(shape=pipe, fluid_inside=True)],
    )

    def velocity(points):
        beyond = np.maximum(norm(points * (1 - along)) - 0.4, 0)
        return (0.36 - beyond**2)[:, None] * along

    return result_of(case, velocity, **more)
