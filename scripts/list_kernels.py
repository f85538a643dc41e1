"""Rewrite `cutfem_vp/jit/kernels.jsonl`, the list of kernels to compile ahead.

    make kernel-list

Run it after adding a kernel or changing one's arguments. It solves a few coarse jobs in each form
of each solver, and notes what they call. A kernel that none of them reaches needs a job here.
"""

import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

import cutfem_vp as vp
from cutfem_vp.eb.simd import kernels
from cutfem_vp.geometry.images.spline import spline_jet
from cutfem_vp.jit import ahead
from cutfem_vp.jit.kernel import Kernel, Specialization

INERTIA, DOUBLE_PRECISION = {"reynolds": 5}, {"regularization": 1e-6}
AXISYMMETRIC = {"solvers.steady.axisymmetric": True, "domain.mirror": []}
IN_TIME = {"reynolds": 10, "time.end": 1, "time.max_steps": 2}
POWER = {"consistency": 1, "flow_index": 0.7}
FLUIDS = [
    vp.Newtonian(viscosity=1),
    vp.PowerLaw(**POWER),
    vp.Bingham(viscosity=1, yield_stress=1),
    vp.HerschelBulkley(**POWER, yield_stress=1),
    vp.HerschelBulkley(**POWER, yield_stress=1, regularized="whole-stress"),
    vp.SouzaMendesDutra(**POWER, yield_stress=1),
]

type Job = Callable[[], object]


def solve(case: vp.Case, solver: str, **keywords: object) -> None:
    limit = {"max_iterations": 2} if solver == "projection" else {"max_steps": 8}
    result = vp.solve(case, solver, check=False, **limit | keywords)
    result.sample([case.wet_points[0]])
    result.summary()


def settling(case: vp.Case) -> vp.Case:
    """The same body, pulled through a closed box."""
    force = (0,) * (case.dimension - 1) + (1e4,)
    bodies = [case.bodies[0].replace(force=force)]
    return case.replace(bodies=bodies, boundaries=vp.Boundaries(), reference=vp.Reference())


def steady(name: str, **settings: object) -> Iterator[Job]:
    usual = vp.cases.load(name, settings)
    yield partial(solve, usual, "steady", accuracy=0.2, max_steps=100)
    for more in {}, INERTIA, DOUBLE_PRECISION, INERTIA | DOUBLE_PRECISION:
        case = vp.cases.load(name, settings | more)
        for method in "auto", "multigrid":
            yield partial(solve, case, "steady", n=8, linear_solver=method)
            yield partial(solve, settling(case), "steady", n=8, linear_solver=method)
    yield partial(solve, usual, "steady", accuracy=0.2, linear_solver="multigrid")
    yield partial(solve, usual, "steady", n=8, onset=True)
    in_time = vp.cases.load(name, settings | IN_TIME)
    yield partial(solve, in_time, "transient", n=4, max_steps=100)
    heat = {"temp": {"diffusivity": 1, "source": "stress"}}
    warm = in_time.replace(time=None, fields=heat)
    warm = warm.replace(fluid=warm.fluid.replace(viscosity="1 + temp / 1e4", density=0))
    yield partial(solve, warm, "steady", n=4)


def projection(name: str) -> Iterator[Job]:
    yield partial(solve, vp.cases.load(name, IN_TIME), "projection", n=6)
    yield partial(solve, vp.cases.load(name), "projection", n=6)
    yield partial(solve, vp.cases.load(name, IN_TIME), "projection", n=6, levels=1, regrid_steps=1)


def with_other_fluids(jobs: Iterator[Job], solver: str, **settings: object) -> Iterator[Job]:
    """Each law has kernels of its own, which all the forms share."""
    yield from jobs
    case = vp.cases.load("cylinder", settings)
    for fluid in FLUIDS:
        same_density = fluid.replace(density=case.fluid.density)
        yield partial(solve, case.replace(fluid=same_density), solver, n=8)


def surface() -> Iterator[Job]:
    cup = vp.Stl(file=Path(__file__).parents[1] / "meshes/cup.obj")
    yield lambda: cup.distance([(0, 0, 0), (1, 1, 1)])


def image() -> Iterator[Job]:
    yield lambda: spline_jet(np.zeros((3, 3, 3)), np.zeros((3, 2)))


def grains() -> Iterator[Job]:
    pair = vp.Union(parts=[vp.Sphere(center=(x, 0), radius=1) for x in (0, 3)])
    yield lambda: pair.distance([(1, 1)])


def polygon() -> Iterator[Job]:
    yield lambda: vp.Prism(profile=[(0, 0), (1, 0), (0, 1)]).distance([(1, 1)])


def series() -> list[Iterator[Job]]:
    """For each form, its jobs, the usual one first."""
    return [
        steady("sphere"),
        steady("sphere", **AXISYMMETRIC),
        with_other_fluids(steady("cylinder"), "steady"),
        projection("sphere"),
        with_other_fluids(projection("cylinder"), "projection", **IN_TIME),
        surface(),
        image(),
        grains(),
        polygon(),
    ]


def kernels_of(job: Job) -> tuple[str | None, list[dict]]:
    """The form in which a job runs, and the specializations that it calls."""
    for kernel in Kernel.instances:
        kernel.forget()
    with patch.object(kernels, "compiling_ahead", wraps=ahead.compiling_ahead) as spy:
        job()
    called = [Specialization(k, kinds).description for k in Kernel.instances for kinds in k.loaded]
    return spy.call_args.args[0] if spy.called else None, called


def main() -> None:
    rounds: dict[str, dict[str, int]] = {}
    for jobs in series():
        for number, job in enumerate(jobs):
            form, called = kernels_of(job)
            print(f"{form or 'no solver'}, job {number}: {len(called)} kernels", flush=True)
            for description in called:
                firsts = rounds.setdefault(json.dumps(description), {})
                if form:
                    firsts.setdefault(form, number)
    lines = (json.dumps(json.loads(key) | {"rounds": rounds[key]}) for key in sorted(rounds))
    ahead.LIST.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
