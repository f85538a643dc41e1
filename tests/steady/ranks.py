"""Numbers that must not depend on the count of ranks. Run as a module, it prints them."""

import json
import sys
from functools import cache

import numpy as np

import cutfem_vp as vp
from cutfem_vp.parallel import world
from tests.steady.helpers import bingham, disc, in_box

TORUS = {"lower": (0, 0), "upper": (2, 3), "periodic": ("x", "y")}


def answers(count):
    return [number for index in range(count) for number in on_a_fixed_grid(index)] + of_the_rest()


def kept(generator):
    """The serial answers serve every count of ranks."""
    return cache(lambda *arguments: list(generator(*arguments)))


@kept
def on_a_fixed_grid(index):
    driven = bingham(0, body_force=(3, 9))
    duct = {"y_lower": {"value": (0, "x * (4 - x)")}, "y_upper": {"type": "outflow", "pressure": 2}}
    bump_and_free_disc = disc((0.1, 3)), disc((2, 2), force=(0, -9))
    cases = [
        (vp.cases.sphere(bingham=0), 6),
        (in_box(disc((0.3, 0.2)), domain=TORUS, fluid=driven, boundaries={}), 12),
        # Fine enough that a coarse grid, too, is shared among the ranks.
        (in_box(disc((1, 1)), fluid=bingham(0, density=2), boundaries=duct), 64),
        (in_box(*bump_and_free_disc, fluid=bingham(1, density=1), boundaries=duct), 6),
    ]
    case, n = cases[index]
    result = vp.solve(case, n=n, tolerance=1e-7, linear_solver="multigrid" if n > 6 else "auto")
    point = case.lower + [[0.62, 0.45, 0.6][: case.dimension]] * (case.upper - case.lower)
    yield result.unknowns
    yield from np.concatenate([body.force for body in result.bodies.values()]).tolist()
    yield from result.flow.sample(point).velocity[0].tolist()


@kept
def of_the_rest():
    # Refined grids, with walls that move across their levels.
    driven = bingham(0, body_force=(3, 9))
    stirred = in_box(disc((0.3, 0.2), velocity=(1, 0)), domain=TORUS, fluid=driven, boundaries={})
    spun = in_box(disc((0.52, 3), angular_velocity=1), fluid=bingham(0))
    for case, method in (stirred, "direct"), (spun, "multigrid"):
        result = vp.solve(case, accuracy=2e-3, tolerance=1e-7, linear_solver=method)
        yield from (
            result.unknowns,
            result.settings["levels"],
            float(np.linalg.norm(result.bodies["body-1"].force)),
        )
    # A rotor, whose seam joins tiles of different ranks.
    blade = vp.Box(lower=(1.3, 2.8), upper=(2.7, 3.2)).rotated(10)
    mixer = in_box({"shape": blade, "angular_velocity": 1}, fluid=bingham(0), boundaries={})
    result = vp.solve(mixer, accuracy=0.02, tolerance=1e-7, linear_solver="multigrid")
    assert result.settings["half_turn"] == "z"
    yield result.dissipation
    swift = in_box(disc((1.5, 3)), fluid=bingham(0, density=40))
    yield vp.solve(swift, accuracy=0.02, tolerance=1e-7, linear_solver="multigrid").dissipation
    # Unknown loads and walls that slip, whose band is smoothed only within each rank.
    slipping = disc((0.3, 0.2), slip={"yield_stress": 1, "friction": 3})
    pumped = in_box(slipping, domain=TORUS, fluid=bingham(1, flow_rate=(1, 2)), boundaries={})
    result = vp.solve(pumped, n=12, tolerance=1e-7, linear_solver="multigrid")
    yield from result.pressure_gradient.tolist()
    pressed = pumped.replace(fluid=bingham(1, body_force=(3, 9)))
    yield vp.onset(pressed, n=8, tolerance=1e-7).load_factor


if __name__ == "__main__":
    found = list(answers(int(sys.argv[1])))
    if world().rank == 0:
        print(json.dumps(found))
