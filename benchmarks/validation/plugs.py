"""Hold the plugs that `steady` shows at its defaults to those on a fine mesh of `dolfinx`.

    python -m benchmarks.validation plugs [GROUP ...]

It prints a table for each group, and exits 1 on a miss.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

import cutfem_vp as vp
from benchmarks.validation.tables import in_tube
from benchmarks.validation.unsteady import Check, run_groups

FINE = 128
"""The cells of `dolfinx` to a unit length."""
PIXELS = 500


def _plug_area(result: vp.Result, lower: tuple, upper: tuple, at: tuple | None = None) -> float:
    """Of the unyielded fluid in a rectangle; or of its piece that holds a point."""
    steps = np.subtract(upper, lower) / PIXELS
    points = lower + steps * (np.stack(np.indices((PIXELS, PIXELS)), axis=-1) + 0.5)
    pieces, _ = ndimage.label(result.sample(points).yield_deviation < 0)
    if at is not None:
        pieces *= pieces == pieces[tuple((np.subtract(at, lower) / steps).astype(int))]
    return float(np.count_nonzero(pieces) * steps.prod())


def _both(case: vp.Case, n: int = FINE) -> tuple[vp.Result, vp.Result]:
    return vp.solve(case), vp.solve(case, "dolfinx", n=n)


def cylinder() -> Iterator[Check]:
    """The mesh's side plug grows by 10% from n = 64 to 128, and by 4% more to 256."""
    results = _both(vp.cases.cylinder(10), 2 * FINE)
    for name, place, share in (
        ("side plug", ((2.5, 2.4), (3.4, 3.6), (2.75, 3)), 0.03),
        ("cap", ((1.7, 3.4), (2.3, 3.9), (2, 3.52)), 0.5),  # it need only show
    ):
        found, right = (_plug_area(result, *place) for result in results)
        yield f"cylinder at Bi 10, area of the {name}", found, right, share * right


def cavity() -> Iterator[Check]:
    found, right = (_plug_area(each, (0, 0), (1, 1)) for each in _both(vp.cases.cavity(100, 1)))
    yield "cavity at Re 100 and Bi 1, unyielded area", found, right, 0.1 * right


def sphere() -> Iterator[Check]:
    """The envelope is clear of the walls, so a tube's meridian serves for the box."""
    case = vp.cases.sphere()
    results = vp.solve(case), vp.solve(in_tube(case, 4, 6), "dolfinx", n=FINE)
    extents = (result.yielded_region().extent[::2] for result in results)
    for name, found, right in zip(("width", "length"), *extents, strict=True):
        yield f"sphere at Bi 340.7, {name} of the envelope", found, right, 0.03 * right


def main(words: list[str]) -> int:
    return run_groups(__doc__, (cylinder, cavity, sphere), words)
