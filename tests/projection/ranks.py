"""Run under mpiexec by test_ranks.py: `ranks.py FOLDER` prints the figures as JSON."""

import json
import sys

import numpy as np

import cutfem_vp as vp
from cutfem_vp.eb.projection.linear import multigrid
from cutfem_vp.parallel import world


def channel(steps):
    """Open, periodic and inflow faces, variable density and viscosity, odd sizes, two pockets."""
    ring = vp.Sphere(center=(1.1, 0.2), radius=0.5) - vp.Sphere(center=(1.1, 0.2), radius=0.2)
    return vp.Case(
        domain=vp.Domain(lower=(0, 0), upper=(2.3, 2.1), periodic=["y"]),
        fluid=vp.Bingham(density=10, viscosity=1, yield_stress=1, regularization=0.5),
        bodies=[vp.Body(name="ring", shape=ring, angular_velocity=0.5)],
        boundaries={"x_lower": "outflow", "x_upper": {"value": ("-1 - t", 0)}},
        initial=vp.Initial(density="10 + x"),
        time=vp.Time(end=1, step=0.01, max_steps=steps),
        reference=vp.Reference(length=1),
    )


def figures(result):
    sample = result.flow.sample(result.case.samples()[:20])
    (body,) = result.bodies.values()
    faces = [[face.flow_rate, face.pressure] for face in result.faces.values()]
    parts = body.force, body.torque, faces, sample.velocity, sample.gradient, sample.pressure
    last = [result.history[-1][key] for key in ("flow_rate", "kinetic_energy", "yielded_fraction")]
    parts += last, [result.dissipation, result.balances.mass, result.balances.momentum]
    return np.nan_to_num(np.concatenate([np.ravel(part) for part in parts])).tolist()


LEVELS = {
    "n": 24,
    "levels": 2,
    "brick": 8,
    "regrid_steps": 1,
    "refine_threshold": 0.12,
    "tolerance": 1e-9,
}


def wake(steps):
    """Its levels meet every kind of face, and change at each step."""
    return channel(steps).replace(
        domain=vp.Domain(lower=(0, 0), upper=(3.1, 2.1), periodic=["y"]),
        bodies=[vp.Body(name="disc", shape=vp.Sphere(center=(2.3, 0.1), radius=0.2))],
        fluid=vp.Bingham(density=10, viscosity=1, yield_stress=0.3, regularization=0.5),
        initial=vp.Initial(density="10 + 20 * exp(-50 * ((x - 0.3)^2 + (y - 1)^2))"),
    )


def begin(folder):
    vp.solve(wake(2), directory=f"{folder}/levels", initial_iterations=1, **LEVELS)
    vp.solve(channel(1), n=10, tolerance=1e-9, directory=folder, initial_iterations=1)


def finish(folder):
    """Continues a run that any number of ranks began, and leaves a checkpoint of its own."""
    result = vp.solve(channel(2), n=10, tolerance=1e-9, restart=folder, directory=f"{folder}/next")
    sphere = vp.cases.sphere(0, reynolds=10).replace(time=vp.Time(end=1, max_steps=1))
    vented = channel(1).replace(
        domain=vp.Domain(lower=(0, 0), upper=(2.3, 2.1)),
        bodies=[vp.Body(shape=vp.Sphere(center=(2.2, 1), radius=0.4))],
        boundaries={"default": "outflow", "x_upper": {"value": ("-y", 0)}},
    )
    others = vp.solve(sphere, n=3, initial_iterations=0), vp.solve(vented, n=10, tolerance=1e-9)
    refined = vp.solve(wake(4), restart=f"{folder}/levels", directory=f"{folder}/later", **LEVELS)
    assert refined.statistics["regrids"]
    return [figure for each in (result, refined, *others) for figure in figures(each)]


if __name__ == "__main__":
    multigrid.GATHER_SIZE = 200  # so that these small grids have distributed levels too
    found = finish(sys.argv[1])
    if world().rank == 0:
        print(json.dumps(found))
