"""Beyond the paper: the paths of bodies."""

from math import nan, pi

import numpy as np
from scipy.interpolate import CubicHermiteSpline

import cutfem_vp as vp
from benchmarks.validation.paper.bench import Bench
from benchmarks.validation.paper.questions import Checks
from cutfem_vp.results.tables import percent

_BINGHAM = vp.Bingham(viscosity=1, yield_stress=1)


def _disc(x: float, y: float) -> vp.Sphere:
    return vp.Sphere(center=(x, y), radius=0.5)


def _columns(result: vp.Result, *keys: str) -> np.ndarray:
    return np.array([[row[key] for key in keys] for row in result.history])


def jeffery(bench: Bench) -> None:
    """An ellipse of aspect ratio 2, in a shear cell twenty of its lengths wide."""
    checks, period = Checks(bench, "Paths: Jeffery's orbit"), 2 * pi * (2 + 1 / 2)
    ellipse = vp.Ellipsoid(center=(0, 0), semi_axes=(0.5, 0.25))
    case = vp.Case(
        name="jeffery",
        domain=vp.Domain(lower=(-10, -10), upper=(10, 10), periodic=["x"]),
        fluid=vp.Newtonian(viscosity=1),
        bodies=[vp.Body(name="ellipse", shape=ellipse, force=(0, 0))],
        boundaries=vp.Boundaries(default=vp.Boundary(type="wall", value=("y", 0))),
        time=vp.Time(end=period),
    )
    run, found = bench.solve(case, "steady")[0], nan
    if run["converged"]:
        body = run["bodies"]["ellipse"]
        found = period - (2 * pi + body["rotation"][2]) / body["angular_velocity"][2]
    checks.near("ellipse in shear, period", found, period, 1e-2)
    checks.finish()


def two_discs() -> vp.Case:
    """Each settles by over ten diameters, the upper one in the wake of the lower."""
    discs = {"lower": _disc(-0.4, 15), "upper": _disc(0.4, 16.6)}
    return vp.Case(
        name="two discs",
        domain=vp.Domain(lower=(-4, 0), upper=(4, 20)),
        fluid=_BINGHAM,
        bodies=[vp.Body(name=name, shape=disc, force=(0, -30)) for name, disc in discs.items()],
        time=vp.Time(end=6),
    )


def _apart(result: vp.Result, other: vp.Result, name: str) -> float:
    """The greatest distance between two paths of a body, at equal times."""
    places, rates = ([f"{name}.{kind}_{a}" for a in "xy"] for kind in ("position", "velocity"))
    course = CubicHermiteSpline(
        _columns(other, "time")[:, 0], _columns(other, *places), _columns(other, *rates)
    )
    between = course(_columns(result, "time")[:, 0]) - _columns(result, *places)
    return float(np.hypot(*between.T).max())


def settling(bench: Bench) -> None:
    checks, case = Checks(bench, "Paths: two settling discs"), two_discs()
    (run, usual), (_, finer) = (
        bench.solve(each, "steady", fields=True)
        for each in (case, case.replace(grid=vp.Grid(accuracy=0.0025)))
    )
    if usual and finer:
        fall = min(b.center[1] - run["bodies"][b.name]["position"][1] for b in case.bodies)
        checks.add("the lesser fall, in diameters", f"{fall:.4g}", None, "over 10", bool(fall > 10))
        checks.add("seconds", f"{run['seconds']:.0f}", None, "300", run["seconds"] < 300)
        moved = max(_apart(usual, finer, body.name) for body in case.bodies)
        what = "change of the paths at half the tolerances, over the diameter"
        checks.add(what, percent(moved), 0, "1%", moved < 0.01)
        checks.add(
            "its estimate", percent(run["path_error"]), None, None, moved < run["path_error"]
        )
    checks.finish()
    if usual:
        bench.figure("two-discs", vp.plot.paths(usual), "Two discs settle in a Bingham fluid.")


def jitter(bench: Bench) -> None:
    """A disc is towed along a periodic channel, so its force is the same wherever it is."""
    checks = Checks(bench, "Paths: forces across the grid")
    case = vp.Case(
        name="towed disc",
        domain=vp.Domain(lower=(-3, -2), upper=(3, 2), periodic=["x"]),
        fluid=_BINGHAM.replace(yield_stress=10),
        bodies=[vp.Body(name="disc", shape=_disc(2.3, 0.2), velocity=(1, 0))],
        time=vp.Time(end=20 * 0.0371, step=0.0371),
    )
    for n, grid in (None, "adapted grids"), (16, "n = 16"):
        result = bench.solve(case, "steady", n, fields=True)[1]
        force = _columns(result, "disc.force_x") if result else np.array([nan])
        spread = float(np.ptp(force) / abs(force.mean()))
        checks.add(f"range of the drag, {grid}", percent(spread), 0, "0.2%", spread < 2e-3)
    checks.finish()
