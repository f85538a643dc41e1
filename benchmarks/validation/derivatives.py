"""The adjoint's derivatives on seeded jobs, against central differences of tight dolfinx solves.

    python -m benchmarks.validation.derivatives [SEED ...]

Errors are in percent per percent, over the largest of the job. Every tenth job is solved in 3D.
"""

import sys
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

import cutfem_vp as vp
from cutfem_vp.results.tables import percent
from cutfem_vp.studies.keys import value_of

STEP, ACCURACY, ACCURACY_IN_3D = 0.06, 5e-4, 3e-3
"""The step is in the key's logarithm. It is shorter where the answer changes fast."""

type Job = tuple[dict, str]
"""A case's tables but for its fluid's law, and the answer."""


def _box(*half_widths: float, **keys: object) -> dict:
    return {"lower": [-each for each in half_widths], "upper": list(half_widths)} | keys


def _die(random: Generator) -> Job:
    profile = [[0, -3], [1, -3], [1, "-b"], ["a", 0], ["a", 2], [0, 2]]
    return {
        "parameters": {"a": random.uniform(0.25, 0.6), "b": random.uniform(0.2, 0.9)},
        "domain": {"lower": [-1.1, -1.1, -2], "upper": [1.1, 1.1, 1]},
        "boundaries": {"z_lower": {"type": "flow-rate", "value": 0.5}, "z_upper": "outflow"},
        "bodies": [{"shape": "revolution", "profile": profile, "fluid_inside": True}],
    }, "pressure_drop"


def _stream(random: Generator) -> Job:
    """With inertia."""
    body = {"shape": "ellipse", "center": [0.3, 0], "semi_axes": ["a", 0.4], "rotate": 25}
    return {
        "parameters": {"a": random.uniform(0.25, 0.7), "b": random.uniform(3, 20)},
        "domain": _box(2, 3),
        "fluid": {"density": "b"},
        "boundaries": {"default": {"value": [0, 1]}},
        "bodies": [body | {"name": "it"}],
    }, "bodies.it.force.1"


def _annulus(random: Generator) -> Job:
    hole = {"shape": "cylinder", "center": [0, 0, 0], "radius": 1, "fluid_inside": True}
    return {
        "parameters": {"a": random.uniform(0.3, 0.55), "b": random.uniform(0.1, 0.3)},
        "domain": _box(1.05, 1.05, 0.5, periodic="z"),
        "fluid": {"flow_rate": [0, 0, 1]},
        "bodies": [hole, {"shape": "cylinder", "center": ["b", 0, 0], "radius": "a"}],
    }, "pressure_drop"


def _block(random: Generator) -> Job:
    body = {"shape": "box", "lower": ["-a", "-b"], "upper": ["a", "b"], "velocity": [0, 1]}
    return {
        "parameters": {"a": random.uniform(0.3, 0.6), "b": random.uniform(0.2, 0.6)},
        "domain": _box(2, 3, mirror=["x", "y"]),
        "bodies": [body | {"name": "it"}],
    }, "bodies.it.force.1"


def _bob(random: Generator) -> Job:
    """Off the cup's centre, and slipping."""
    cup = {"shape": "disc", "center": [0.1, 0], "radius": 1, "fluid_inside": True}
    bob = {"shape": "disc", "center": [0, 0], "radius": "a", "slip": {"friction": "b"}}
    return {
        "parameters": {"a": random.uniform(0.4, 0.7), "b": random.uniform(10, 40)},
        "domain": _box(1.2, 1.2),
        "bodies": [cup, bob | {"name": "it", "angular_velocity": 2}],
    }, "bodies.it.torque.2"


def _ball(random: Generator) -> Job:
    """It falls in a tube."""
    tube = {"shape": "cylinder", "center": [0, 0, 0], "radius": "b", "fluid_inside": True}
    ball = {"shape": "sphere", "center": [0, 0, 0], "radius": "a", "force": [0, 0, -250]}
    return {
        "parameters": {"a": random.uniform(0.35, 0.5), "b": random.uniform(0.9, 1.4)},
        "domain": _box(1.6, 1.6, 3, mirror="z"),
        "bodies": [tube, ball | {"name": "it"}],
    }, "bodies.it.velocity.2"


def _solid(random: Generator) -> Job:
    body = {"shape": "ellipsoid", "center": [0, 0, 0], "semi_axes": ["a", 0.4, "b"]}
    return {
        "parameters": {"a": random.uniform(0.5, 0.7), "b": random.uniform(0.3, 0.6)},
        "domain": _box(1.5, 1.5, 2, mirror=["x", "y", "z"]),
        "bodies": [body | {"name": "it", "velocity": [0, 0, 1]}],
    }, "bodies.it.force.2"


_FLAT: list[Callable[[Generator], Job]] = [_die, _stream, _annulus, _block, _bob, _ball]


def job(seed: int) -> tuple[vp.Case, str]:
    random = np.random.default_rng(seed)
    build = _solid if seed % 10 == 9 else _FLAT[(seed - seed // 10) % len(_FLAT)]
    tables, answer = build(random)
    law = {"consistency": 1.0, "flow_index": random.uniform(0.5, 1)}
    law |= {"model": "herschel-bulkley", "yield_stress": float(np.exp(random.uniform(-0.5, 2.5)))}
    tables["fluid"] = tables.get("fluid", {}) | law
    return vp.Case(name=build.__name__.strip("_"), **tables), answer


def _reference(case: vp.Case, answer: str, key: str, value: float, step: float) -> float:
    accuracy = ACCURACY_IN_3D if case.name == "solid" else ACCURACY
    ends = (vp.cases.load(case, {key: value * np.exp(end)}) for end in (-step, step))
    runs = (vp.solve(end, "dolfinx", accuracy=accuracy, check=False).summary() for end in ends)
    low, high = (value_of(run, answer) for run in runs)
    return float(np.log(high / low) / (2 * step))


def _identity(case: vp.Case, percents: dict[str, float]) -> float:
    """Multiplying every stress of the case multiplies a load, and leaves a speed as it is."""
    of_stress = ["fluid.yield_stress", "fluid.consistency"]
    of_stress += {"stream": ["b"], "bob": ["b"], "ball": ["bodies.it.force.2"]}.get(case.name, [])
    return sum(percents[key] for key in of_stress) - (case.name != "ball")


def main() -> int:
    errors = []
    for seed in map(int, sys.argv[1:] or range(30)):
        case, answer = job(seed)
        compared = case.parameters | {"fluid.yield_stress": case.fluid.yield_limit}
        keys = [*compared, "fluid.consistency", *["bodies.it.force.2"] * (case.name == "ball")]
        study = vp.sensitivity(case, keys, of=answer)
        percents = study.percents(answer)
        steps = {key: STEP / max(1.0, abs(percents[key]) / 2) for key in compared}
        right = {key: _reference(case, answer, key, compared[key], steps[key]) for key in compared}
        largest = max(map(abs, percents.values()))
        errors.append(max(abs(percents[key] - right[key]) for key in right) / largest)
        pairs = ", ".join(f"{key} {percents[key]:.4f} for {right[key]:.4f}" for key in right)
        pairs += "; by differences" * any(study.differenced.values())
        identity = f"identity {_identity(case, percents):+.1e}"
        print(f"{seed:2} {case.name:8} {percent(errors[-1])}  {identity}  {pairs}", flush=True)
    within = sum(error <= 0.01 for error in errors)
    print(f"{within} of {len(errors)} within 1%; the worst is {percent(max(errors))}")
    return int(within < len(errors))


if __name__ == "__main__":
    sys.exit(main())
