"""Flow of yield-stress fluids around and through real shapes.

Names are imported on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cutfem_vp import cases, rheology
    from cutfem_vp.callbacks import Callback
    from cutfem_vp.cases.body import Body
    from cutfem_vp.cases.boundaries import Boundaries, Boundary
    from cutfem_vp.cases.case import Case
    from cutfem_vp.cases.outputs import Output
    from cutfem_vp.cases.ports import Port
    from cutfem_vp.cases.slip import Slip
    from cutfem_vp.cases.tables import Domain, Grid, Initial, Reference, Time
    from cutfem_vp.errors import InputError, Interrupted, NotConvergedError, SetupError
    from cutfem_vp.fem.solving.problem import ViscoplasticProblem
    from cutfem_vp.geometry import (
        Box,
        Cone,
        Cylinder,
        Difference,
        Ellipsoid,
        Intersection,
        Prism,
        Revolution,
        Shape,
        SignedDistance,
        Sphere,
        Step,
        Stl,
        Tube,
        Union,
        Voxels,
    )
    from cutfem_vp.job import Job, Progress
    from cutfem_vp.results import plot
    from cutfem_vp.results.reader import load_result
    from cutfem_vp.results.result import Result
    from cutfem_vp.results.series import Series
    from cutfem_vp.results.solution import Status
    from cutfem_vp.rheology import (
        Bingham,
        CarreauYasuda,
        Casson,
        Cross,
        Fluid,
        HerschelBulkley,
        Newtonian,
        PowerLaw,
        SouzaMendesDutra,
    )
    from cutfem_vp.solving import onset, solve
    from cutfem_vp.studies.calibrate import calibrate
    from cutfem_vp.studies.compare import compare
    from cutfem_vp.studies.converge import converge
    from cutfem_vp.studies.fit import fit
    from cutfem_vp.studies.seek import seek
    from cutfem_vp.studies.sensitivity import Objective, sensitivity
    from cutfem_vp.studies.sweep import sweep
    from cutfem_vp.studies.uncertainty import uncertainty

__version__ = "0.1.0"

__all__ = [
    "Bingham",
    "Body",
    "Boundaries",
    "Boundary",
    "Box",
    "Callback",
    "CarreauYasuda",
    "Case",
    "Casson",
    "Cone",
    "Cross",
    "Cylinder",
    "Difference",
    "Domain",
    "Ellipsoid",
    "Fluid",
    "Grid",
    "HerschelBulkley",
    "Initial",
    "InputError",
    "Interrupted",
    "Intersection",
    "Job",
    "Newtonian",
    "NotConvergedError",
    "Objective",
    "Output",
    "Port",
    "PowerLaw",
    "Prism",
    "Progress",
    "Reference",
    "Result",
    "Revolution",
    "Series",
    "SetupError",
    "Shape",
    "SignedDistance",
    "Slip",
    "SouzaMendesDutra",
    "Sphere",
    "Status",
    "Step",
    "Stl",
    "Time",
    "Tube",
    "Union",
    "ViscoplasticProblem",
    "Voxels",
    "calibrate",
    "cases",
    "compare",
    "converge",
    "fit",
    "load_result",
    "onset",
    "plot",
    "rheology",
    "seek",
    "sensitivity",
    "solve",
    "sweep",
    "uncertainty",
]

_PACKAGES = {"cases": "cases", "plot": "results.plot", "rheology": "rheology"}
_MODULES = {
    "cases.body": ["Body"],
    "cases.boundaries": ["Boundaries", "Boundary"],
    "cases.case": ["Case"],
    "cases.outputs": ["Output"],
    "cases.ports": ["Port"],
    "cases.slip": ["Slip"],
    "cases.tables": ["Domain", "Grid", "Initial", "Reference", "Time"],
    "callbacks": ["Callback"],
    "errors": ["InputError", "Interrupted", "NotConvergedError", "SetupError"],
    "fem.solving.problem": ["ViscoplasticProblem"],
    "geometry": [
        "Box",
        "Cone",
        "Cylinder",
        "Difference",
        "Ellipsoid",
        "Intersection",
        "Prism",
        "Revolution",
        "Shape",
        "SignedDistance",
        "Sphere",
        "Step",
        "Stl",
        "Tube",
        "Union",
        "Voxels",
    ],
    "job": ["Job", "Progress"],
    "results.reader": ["load_result"],
    "results.result": ["Result"],
    "results.series": ["Series"],
    "results.solution": ["Status"],
    "rheology": [
        "Bingham",
        "CarreauYasuda",
        "Casson",
        "Cross",
        "Fluid",
        "HerschelBulkley",
        "Newtonian",
        "PowerLaw",
        "SouzaMendesDutra",
    ],
    "solving": ["onset", "solve"],
    "studies.calibrate": ["calibrate"],
    "studies.compare": ["compare"],
    "studies.converge": ["converge"],
    "studies.fit": ["fit"],
    "studies.seek": ["seek"],
    "studies.sensitivity": ["Objective", "sensitivity"],
    "studies.sweep": ["sweep"],
    "studies.uncertainty": ["uncertainty"],
}

if not TYPE_CHECKING:  # hidden from type checkers, so that they report misspelt names

    def __getattr__(name: str) -> object:
        if name in _PACKAGES:
            return import_module(f"{__name__}.{_PACKAGES[name]}")
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
