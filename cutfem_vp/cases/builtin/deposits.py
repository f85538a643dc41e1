"""Tests of concrete and pastes, which have a free surface. They are in SI, and have no inertia."""

from math import pi
from typing import Any

from cutfem_vp.cases.case import Case

_GRAVITY = 9.81
_AIR = {"name": "air", "gas": True, "fluid_inside": True}


def _fluid(yield_stress: float, viscosity: float, density: float, dimension: int) -> dict[str, Any]:
    weight = [0.0] * (dimension - 1) + [-_GRAVITY * density]
    law = {"model": "bingham", "yield_stress": yield_stress, "viscosity": viscosity}
    return law | {"body_force": weight}


def _box(lower: list[float], upper: list[float]) -> dict[str, Any]:
    return {"shape": "box", "lower": lower, "upper": upper}


def slump(
    yield_stress: float = 1000.0,
    viscosity: float = 50.0,
    density: float = 2400.0,
    height: float = 0.3,
    base: float = 0.2,
    top: float = 0.1,
) -> Case:
    """Abrams' cone of concrete slumps to rest, in SI. The base and the top are diameters."""
    cone = {"start": [0, 0, 0], "end": [0, 0, height], "radii": [base / 2, top / 2]}
    reach = 3 * max(base, top, height)
    table: dict[str, Any] = {
        "domain": {"lower": [-reach, -reach, 0], "upper": [reach, reach, 1.25 * height]},
        "fluid": _fluid(yield_stress, viscosity, density, 3),
        "bodies": [_AIR | {"shape": "cone"} | cone],
        "time": {"end": 600},
        "outputs": {
            "height": {"of": "bodies.air.upper.2"},
            "radius": {"of": "bodies.air.upper.0"},
            "slump": {"formula": f"{height} - height", "scale": height},
            "spread": {"formula": "2 * radius"},
        },
    }
    return Case(name="slump", units="SI", **table)


def l_box(yield_stress: float = 50.0, viscosity: float = 50.0, density: float = 2400.0) -> Case:
    """Concrete runs from an L-box's column along its trough, in SI, 2D and on a coarse grid."""
    gauge = 0.01  # The depths are taken clear of the films on the walls.

    def depth(start: float) -> dict[str, Any]:
        return {"integral": f"1 / {gauge}", "within": _box([start, -1], [start + gauge, 1])}

    table: dict[str, Any] = {
        "domain": {"lower": [0, 0], "upper": [0.7, 0.65]},
        "fluid": _fluid(yield_stress, viscosity, density, 2),
        "bodies": [
            _AIR | _box([0, 0], [0.1, 0.6]),
            {"name": "gate"} | _box([0.1, 0.15], [0.2, 0.7]),
        ],
        "time": {"end": 600},
        "grid": {"spacing": 1 / 30},  # its films drip, which is slow to follow on a finer one
        "outputs": {
            "near": depth(0.05 - gauge / 2),
            "far": depth(0.68) | {"scale": 0.1},
            "passing": {"formula": "far / near", "scale": 1},
        },
    }
    return Case(name="l-box", units="SI", **table)


def strand(
    yield_stress: float = 300.0,
    viscosity: float = 10.0,
    density: float = 2000.0,
    bore: float = 0.002,
    speed: float = 0.02,
    length: float = 0.006,
) -> Case:
    """Paste leaves a round nozzle downward at a mean speed, in SI, until so much length is out."""
    radius, land = bore / 2, 1.5 * bore
    wall = [[radius, 0], [1.5 * radius, 0], [1.5 * radius, 2 * land], [radius, 2 * land]]
    paste = {"center": [0, 0, land], "axis": "z", "radius": radius, "length": 2 * land}
    feed = {"name": "feed", "at": [0, 0, land], "type": "flow-rate"}
    table: dict[str, Any] = {
        "domain": {"lower": [-bore, -bore, -2 * length], "upper": [bore, bore, land]},
        "fluid": _fluid(yield_stress, viscosity, density, 3),
        "bodies": [
            _AIR | {"shape": "cylinder"} | paste,
            {"name": "nozzle", "shape": "revolution", "profile": wall},
        ],
        "ports": [feed | {"value": pi * radius**2 * speed}],
        "time": {"end": length / speed},
        "outputs": {
            "radius": {"of": "bodies.air.upper.0"},
            "swell": {"formula": f"radius / {radius}"},
        },
    }
    return Case(name="strand", units="SI", **table)
