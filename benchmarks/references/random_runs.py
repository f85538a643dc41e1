"""Seeded random runs in time, each with the right history of one column.

Three in five are ducts, which a solve on a line holds. The rest are exact or held to `dolfinx`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

import cutfem_vp as vp
from benchmarks.references.lines import duct, flow_rates
from benchmarks.validation.random_jobs import spread
from cutfem_vp.arrays import Array
from cutfem_vp.formula import evaluate


@dataclass(frozen=True)
class Run:
    case: vp.Case
    column: str
    key: str
    """Of the same answer in the JSON."""
    right: Callable[[], tuple[Array, Array]]
    """The times, and the values then."""
    accuracy: float | None = None


def _duct(random: Generator) -> Run:
    is_pipe, stress = bool(random.integers(2)), spread(random, 0.1, 20)
    law = {"yield_stress": stress, "flow_index": random.choice([1, random.uniform(0.5, 1)])}
    peak = (1 + is_pipe) * stress * spread(random, 1.3, 4) + 0.5
    end = round(spread(random, 0.1, 1.5), 2)
    drives = [
        "1",
        f"t / {end}",
        f"sin({random.uniform(2, 8) / end} * t)",
        f"1 - 0.4 * cos({random.uniform(3, 12) / end} * t)",
        f"1 - {random.uniform(0.2, 1)} * (t > {0.75 * end * (1 + 1e-9)})",
    ]
    force = f"{peak} * ({random.choice(drives)})"

    def right() -> tuple[Array, Array]:
        drive = lambda t: evaluate((force,), np.zeros((1, 3)), t).item()  # noqa: E731
        return flow_rates(drive, end, is_pipe=is_pipe, **law, steps=2000)

    return Run(duct(force, end, is_pipe=is_pipe, **law), "flow_rate", "flow_rate", right)


def _vortices(random: Generator) -> Run:
    reynolds = spread(random, 5, 100)
    decay = 8 * np.pi**2 / reynolds
    times = np.linspace(0, random.uniform(0.3, 1.5) / decay, 2000)
    case = vp.cases.taylor_green(reynolds=reynolds).replace(
        time={"end": times[-1]}, outputs={"top": {"value": "u", "at": (0.25, 0)}}
    )
    return Run(case, "outputs.top", "outputs.top", lambda: (times, np.exp(-decay * times)), 0.01)


def _fluid(random: Generator) -> vp.Fluid:
    return vp.HerschelBulkley(
        consistency=1,
        flow_index=random.uniform(0.6, 1),
        yield_stress=spread(random, 0.5, 10),
        density=spread(random, 2, 30),
    )


def _by_dolfinx(case: vp.Case, column: str, key: str) -> Run:
    def right() -> tuple[Array, Array]:
        rows = vp.solve(case, "dolfinx", n=16, step_tolerance=5e-4)
        return tuple(np.array([[row["time"], row[column]] for row in rows.history]).T)

    return Run(case, column, key, right, 0.02)


def _stream(random: Generator) -> Run:
    end, half_axes = random.uniform(0.2, 1), (0.5, random.uniform(0.3, 0.7))
    speed = random.choice(["1", f"sin({random.uniform(1, 2.5) / end} * t)"])
    case = vp.Case(
        domain={"lower": (-2, -3), "upper": (2, 3), "mirror": "x"},
        fluid=_fluid(random),
        bodies=[vp.Body(name="a", shape=vp.Ellipsoid(center=(0, 0), semi_axes=half_axes))],
        boundaries={"default": {"value": (0, str(speed))}},
        time={"end": end},
    )
    return _by_dolfinx(case, "a.force_y", "bodies.a.force.1")


def _bob(random: Generator) -> Run:
    fluid, radius = _fluid(random), random.uniform(0.3, 0.6)
    torque = 2 * np.pi * radius**2 * (fluid.yield_limit * spread(random, 1.5, 4) + 1)
    cup = {"shape": "disc", "center": (0, 0), "radius": 1, "fluid_inside": True}
    bob = {"name": "a", "shape": "disc", "center": (random.uniform(0, 0.25), 0), "radius": radius}
    bob |= {"torque": torque, "density": fluid.density * spread(random, 0.1, 8)}
    case = vp.Case(
        domain={"lower": (-1.05, -1.05), "upper": (1.05, 1.05)},
        fluid=fluid,
        bodies=[cup, bob],
        time={"end": fluid.density * spread(random, 0.01, 0.05)},
    )
    return _by_dolfinx(case, "a.angular_velocity_z", "bodies.a.angular_velocity.2")


def random_run(seed: int) -> Run:
    kinds = _duct, _vortices, _duct, _stream, _duct, _vortices, _duct, _bob, _duct, _duct
    return kinds[seed % len(kinds)](np.random.default_rng(seed))
