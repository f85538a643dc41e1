"""Flow of yield-stress fluids around and through real shapes.

Names are imported on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import Any

_MODULES = {
    "cases.body": ["Body"],
    "cases.boundaries": ["Boundaries", "Boundary"],
    "cases.case": ["Case"],
    "cases.tables": ["Domain", "Grid", "Initial", "Reference", "Time"],
    "errors": ["InputError", "Interrupted", "NotConvergedError", "SetupError"],
    "geometry": [
        "Box",
        "Cylinder",
        "Difference",
        "Ellipsoid",
        "Intersection",
        "Shape",
        "Sphere",
        "Union",
    ],
    "job": ["Job", "Progress"],
    "results.result": ["Result"],
    "rheology": [
        "Bingham",
        "Fluid",
        "HerschelBulkley",
        "Newtonian",
        "PowerLaw",
        "SouzaMendesDutra",
    ],
    "solving": ["solve"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
_PACKAGES = ("cases", "rheology")

__all__ = [*_PACKAGES, *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
