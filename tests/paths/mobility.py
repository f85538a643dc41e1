"""Runs along paths on a formula in the place of a solver, so that the exact paths are known."""

import numpy as np

import cutfem_vp as vp
from cutfem_vp.parallel import world
from cutfem_vp.paths import follow
from cutfem_vp.results.loads import BodyResult


def disc(*center, radius=0.5, **keys):
    return vp.Body(shape=vp.Sphere(center=center, radius=radius), **keys)


def in_box(*bodies, end, half=20, periodic=(), mirror=(), **tables):
    corner = np.full(bodies[0].shape.dimension, half)
    return vp.Case(
        domain=vp.Domain(lower=-corner, upper=corner, periodic=periodic, mirror=mirror),
        bodies=bodies,
        time=end if isinstance(end, dict) else vp.Time(end=end),
        **{"fluid": vp.Newtonian(viscosity=1)} | tables,
    )


def run(case, mobility=None, *, error=0.0, accuracy=None, directory=None, seen=None, **options):
    """`mobility(body)` is a free body's velocity and spin. They are too large by `error`."""

    def solve(job):
        bodies, size = {}, job.case.dimension
        for body in job.case.bodies:
            found = {}
            if body.moves_freely or body.spins_freely:
                velocity, spin = (np.multiply(1 + error, part) for part in mobility(body))
                found = {"velocity": velocity, "angular_velocity": spin, "held": False}
            bodies[body.name] = BodyResult(np.zeros(size), np.zeros(3), **found)
        if seen is not None:
            seen.append(job)
        return vp.Result(
            case=job.case,
            comm=job.comm,
            converged=True,
            unknowns=1,
            spacing=0.1,
            bodies=bodies,
            flow=None,
            error_estimate=abs(error),
        )

    job = vp.Job(
        case=case,
        solver="steady",
        comm=world(),
        spacing=None,
        options=options,
        petsc_options={},
        petsc_options_prefix="",
        progress=lambda _report: None,
        start=None,
        directory=directory,
        accuracy=accuracy,
    )
    return follow(job, solve)


def column(result, key):
    return np.array([row[key] for row in result.history])


def turn_of(body):
    """The matrix that has turned the body since the start."""
    return body.shape.rotate.matrix() if body.shape.rotate else np.eye(3)


def jeffery(ratio, first=(1, 0, 0)):
    """A spheroid in the shear u = y, whose axis starts along `first`."""
    strain, shape = np.zeros((3, 3)), (ratio**2 - 1) / (ratio**2 + 1)
    strain[0, 1] = strain[1, 0] = 0.5

    def mobility(body):
        axis = turn_of(body) @ first
        return 0 * body.center, [0, 0, -0.5] + shape * np.cross(axis, strain @ axis)

    return mobility
