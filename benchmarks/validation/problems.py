"""Problems that the `projection` solver's validation and its tests both set."""

from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.linalg import eigh

import cutfem_vp as vp
from cutfem_vp.arrays import Array, lattice
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid


def solve(case: vp.Case, n: float, **options: Any) -> vp.Result:
    return vp.solve(case, "projection", n=n, **options)


def column(result: vp.Result, key: str) -> Array:
    return np.array([row[key] for row in result.history])


def centers(result: vp.Result) -> Array:
    return lattice(*((line[1:] + line[:-1]) / 2 for line in result.flow.lines))


def order(cells: list[int], errors: list[float]) -> float:
    """The slope of the best line through the logarithms."""
    return float(-np.polyfit(np.log(cells), np.log(errors), 1)[0])


def order_in_time(case: vp.Case, n: int, counts: tuple[int, int, int], **options: Any) -> float:
    """From the differences between runs on one grid, each with twice the steps of the last."""
    assert case.time is not None
    velocities = []
    for count in counts:
        time = case.time.replace(step=case.time.end / count)
        result = solve(case.replace(time=time), n, tolerance=1e-11, **options)
        velocities.append(result.flow.sample(centers(result)).velocity)
    coarse, fine = np.nanmean(np.abs(np.diff(velocities, axis=0)), axis=(1, 2))
    return float(np.log2(coarse / fine))


def drifting_vortices(end: float) -> vp.Case:
    """Taylor-Green vortices, which a stream carries obliquely through the periodic square."""
    x, y, decay = "2*pi*(x - t)", "2*pi*(y - t/2)", "exp(-8 * pi^2 * t / 100)"
    flow = f"1 + sin({x}) * cos({y}) * {decay}", f"0.5 - cos({x}) * sin({y}) * {decay}"
    initial = tuple(
        each.replace("- t)", ")").replace("- t/2", "").replace(decay, "1") for each in flow
    )
    return vp.cases.taylor_green().replace(
        initial={"velocity": initial}, exact={"velocity": flow}, time=vp.Time(end=end)
    )


PATCH = {
    "levels": 1,
    "brick": 8,
    "refine": (),
    "refine_boxes": [{"lower": (0.25, 0.25), "upper": (0.75, 0.5)}],
}
"""Options for a refined patch that stays where it is."""


def disc_past_a_node(gap: float, steps: int = 40) -> vp.Case:
    """At n = 16, a disc at Re 100 that misses four nodes by `gap` cells.

    The cell behind each such node keeps a volume fraction of gap^2.
    """
    radius = (6 * np.sqrt(2) - gap) / 16
    return vp.cases.cylinder(bingham=0, reynolds=100).replace(
        bodies=[vp.Body(name="cylinder", shape=vp.Sphere(center=(2, 3), radius=radius))],
        reference=vp.Reference(length=1, drag="inertial"),
        time=vp.Time(end=100, max_steps=steps),
    )


def sinking_blob(end: float) -> vp.Case:
    """A heavy blob sinks between a rod and the round vessel that holds it."""
    return vp.Case(
        domain=vp.Domain(lower=(-1.1, -1.1), upper=(1.1, 1.1)),
        fluid=vp.Newtonian(density=1, viscosity=0.02, gravity=(0, -4)),
        bodies=[
            vp.Body(name="rod", shape=vp.Sphere(center=(0.2, 0.1), radius=0.4)),
            vp.Body(name="vessel", shape=vp.Sphere(center=(0, 0), radius=1), fluid_inside=True),
        ],
        initial=vp.Initial(density="1 + 2 * exp(-8 * ((x - 0.6)^2 + y^2))"),
        time=vp.Time(end=end),
        reference=vp.Reference(length=1),
    )


def falling_drop(end: float) -> vp.Case:
    """A drop ten times as dense as its fluid falls onto a rod."""
    return vp.Case(
        domain=vp.Domain(lower=(0, 0), upper=(1, 1.5)),
        fluid=vp.Newtonian(density=1, viscosity=0.02, gravity=(0, -4)),
        bodies=[vp.Body(name="rod", shape=vp.Sphere(center=(0.43, 0.7), radius=0.08))],
        initial=vp.Initial(
            density="5.5 - 4.5 * tanh(40 * (sqrt((x - 0.5)^2 + (y - 1.1)^2) - 0.12))"
        ),
        time=vp.Time(end=end),
        reference=vp.Reference(length=1),
    )


def masses(case: vp.Case, n: int, **options: Any) -> list[float]:
    """In the cut cells' own volumes, at the start, the middle and the end of a run."""
    grid = CutGrid(case, case.region(), case.scales.length / n, MPI.COMM_SELF)
    cells, found = np.flatnonzero(grid.fluid), []

    def weigh(result: vp.Result) -> None:
        found.append(float(grid.volume[cells] @ result.flow.density(grid.fluid_centroids(cells))))

    result = solve(case, n, callbacks=[vp.Callback(weigh, interval=case.time.end / 2)], **options)
    assert column(result, "courant").sum() > 3, "the flow must carry the density across cells"
    assert not options or result.statistics["regrids"] > 1, "the levels must follow it"
    return found


INTERFACE = 0.05
"""The half-thickness of the Rayleigh-Taylor layer, whose wavelength is 1."""


def rayleigh_taylor() -> vp.Case:
    """Density 3 over density 1 under unit gravity, all but inviscid, barely disturbed."""
    return vp.Case(
        domain=vp.Domain(lower=(0, -1), upper=(1, 1), periodic=["x"]),
        fluid=vp.Newtonian(density=1, viscosity=1e-6, gravity=(0, -1)),
        boundaries=vp.Boundaries(default="slip"),
        initial=vp.Initial(density=f"2 + tanh((y - 1e-6 * cos(2 * pi * x)) / {INTERFACE})"),
        time=vp.Time(end=4),
        reference=vp.Reference(length=1, speed=1),
    )


def rayleigh_taylor_theory(points: int = 600) -> float:
    """The largest s of Rayleigh's equation, (rho w')' - k^2 rho w = -(k / s)^2 g rho' w."""
    y, h = np.linspace(-1, 1, points + 1, retstep=True)
    between = 2 + np.tanh((y[1:] - h / 2) / INTERFACE)
    difference = np.diff(np.eye(points + 1), axis=0)[:, 1:-1] / (2 * np.pi * h)
    inertia = difference.T * between @ difference + np.diag(2 + np.tanh(y[1:-1] / INTERFACE))
    return float(np.sqrt(eigh(np.diag(np.diff(between) / h), inertia, eigvals_only=True)[-1]))


def rayleigh_taylor_growth(n: int) -> float:
    """Between times 3 and 4, when the other modes have fallen behind."""
    speeds = []

    def probe(result: vp.Result) -> None:
        speeds.append(result.flow.sample(np.array([[0.5, 0.0]])).velocity[0, 1])

    solve(rayleigh_taylor(), n, tolerance=1e-11, callbacks=[vp.Callback(probe, interval=1.0)])
    return float(np.log(speeds[-1] / speeds[-2]))


def start_up() -> vp.Case:
    """A power-law fluid starts from rest in a channel, and is steady well before the end."""
    return vp.Case(
        domain=vp.Domain(lower=(0, -1), upper=(1, 1), periodic=["x"]),
        fluid=vp.PowerLaw(consistency=1, flow_index=0.5, body_force=(1, 0), density=1),
        time=vp.Time(end=10, max_steps=1000),
        exact={"velocity": ("(1 - abs(y)^3) / 3", 0)},
    )


def stopping() -> tuple[vp.Case, vp.Case]:
    """A Bingham fluid's steady flow in a channel, and the same channel once the pump is off."""
    fluid = vp.Bingham(viscosity=0.1, yield_stress=2, density=1000)
    domain = vp.Domain(lower=(0, -0.01), upper=(0.005, 0.01), periodic=["x"])
    flowing = vp.Case(domain=domain, fluid=fluid.replace(body_force=(500, 0)))
    return flowing, flowing.replace(fluid=fluid, time=vp.Time(end=0.3, max_steps=1000))


def time_to_stop(result: vp.Result) -> float:
    """When the flow rate falls to a thousandth of its first value."""
    flow_rates = column(result, "flow_rate")
    return float(column(result, "time")[np.argmax(flow_rates < 1e-3 * flow_rates[0])])
