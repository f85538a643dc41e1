"""Moving free surfaces against known answers: `python -m benchmarks.surfaces [NAME...]`.

Each check takes from one to a few minutes of one core. The status is 1 if any misses.
"""

import sys
from math import pi
from time import process_time

import numpy as np

import cutfem_vp as vp
from benchmarks.references import surfaces as cases


def slit():
    result = vp.solve(cases.slit(9), n=8)
    return result, _width(result, 1, [3.5, 0]), 1.186, 0.005


def tube():
    result = vp.solve(cases.tube(9), n=8)
    return result, _width(result, 0, [0, 0, 3.5]), 1.127, 0.005


def thin():
    """It ends a twentieth as high as its radius."""
    result = vp.solve(cases.cylinder(1e8, 0.002, height=0.15, reach=2.2), n=5)
    return result, result.bodies["air"].upper[0], cases.thin_radius(0.15 * pi, 0.002), 0.05


def back_ends():
    ours, theirs = (vp.solve(cases.block(end=200), name, n=8) for name in ("transient", "dolfinx"))
    return theirs, theirs.bodies["air"].upper[0], ours.bodies["air"].upper[0], 0.01


def space():
    ours, theirs = (
        vp.solve(cases.cylinder(2000), n=8, axisymmetric=form) for form in (False, True)
    )
    return ours, ours.bodies["air"].upper[0], theirs.bodies["air"].upper[0], 0.02


def cube():
    """At rest its plastic limit is 1, but for the grid's margin."""
    heap = [cases.AIR | cases.box([-1, -1, 0], [1, 1, 2])]
    result = vp.solve(cases.cylinder(1e5, 0.4, 2, 2).replace(bodies=heap), n=8)
    return result, result.statistics.get("load_factor_at_rest", 0.0), 1, 0.07


def _width(result, axis, on_axis):
    across = np.linspace(1, 1.3, 301)
    depths = result.case.distance(on_axis + np.outer(across, np.eye(len(on_axis))[axis]))
    return np.interp(0, -depths, across)


CHECKS = {check.__name__: check for check in (slit, tube, thin, back_ends, space, cube)}


def main(names):
    if unknown := set(names) - set(CHECKS):
        return f"{', '.join(unknown)}: no such check; choose from {', '.join(CHECKS)}"
    misses = 0
    for name in names or CHECKS:
        began = process_time()
        result, found, expected, tolerance = CHECKS[name]()
        error, drift = found / expected - 1, result.statistics["volume_drift"]
        misses += (is_miss := not abs(error) <= tolerance)
        print(
            f"{name:10} {found:.4f} against {expected:.4f}: {error:+.2%}, drift {drift:+.2%}, "
            f"{process_time() - began:.0f} s{', MISSED' * is_miss}",
            flush=True,
        )
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
