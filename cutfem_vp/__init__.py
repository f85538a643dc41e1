"""Flow of yield-stress fluids around and through real shapes.

Names are imported on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cutfem_vp import cases as cases
    from cutfem_vp import rheology as rheology
    from cutfem_vp.callbacks import Callback as Callback
    from cutfem_vp.cases.body import Body as Body
    from cutfem_vp.cases.boundaries import Boundaries as Boundaries
    from cutfem_vp.cases.boundaries import Boundary as Boundary
    from cutfem_vp.cases.case import Case as Case
    from cutfem_vp.cases.fields import CarriedField as CarriedField
    from cutfem_vp.cases.outputs import Output as Output
    from cutfem_vp.cases.ports import Port as Port
    from cutfem_vp.cases.slip import Slip as Slip
    from cutfem_vp.cases.tables import Domain as Domain
    from cutfem_vp.cases.tables import Grid as Grid
    from cutfem_vp.cases.tables import Initial as Initial
    from cutfem_vp.cases.tables import Reference as Reference
    from cutfem_vp.cases.tables import Time as Time
    from cutfem_vp.errors import InputError as InputError
    from cutfem_vp.errors import Interrupted as Interrupted
    from cutfem_vp.errors import NotConvergedError as NotConvergedError
    from cutfem_vp.errors import SetupError as SetupError
    from cutfem_vp.fem.solving.problem import ViscoplasticProblem as ViscoplasticProblem
    from cutfem_vp.geometry import Box as Box
    from cutfem_vp.geometry import Cone as Cone
    from cutfem_vp.geometry import Cylinder as Cylinder
    from cutfem_vp.geometry import Difference as Difference
    from cutfem_vp.geometry import Ellipsoid as Ellipsoid
    from cutfem_vp.geometry import Intersection as Intersection
    from cutfem_vp.geometry import Prism as Prism
    from cutfem_vp.geometry import Revolution as Revolution
    from cutfem_vp.geometry import Shape as Shape
    from cutfem_vp.geometry import SignedDistance as SignedDistance
    from cutfem_vp.geometry import Sphere as Sphere
    from cutfem_vp.geometry import Step as Step
    from cutfem_vp.geometry import Stl as Stl
    from cutfem_vp.geometry import Tube as Tube
    from cutfem_vp.geometry import Union as Union
    from cutfem_vp.geometry import Voxels as Voxels
    from cutfem_vp.job import Job as Job
    from cutfem_vp.job import Progress as Progress
    from cutfem_vp.results import plot as plot
    from cutfem_vp.results.reader import load_result as load_result
    from cutfem_vp.results.result import Result as Result
    from cutfem_vp.results.series import Series as Series
    from cutfem_vp.results.solution import Status as Status
    from cutfem_vp.rheology import Bingham as Bingham
    from cutfem_vp.rheology import CarreauYasuda as CarreauYasuda
    from cutfem_vp.rheology import Casson as Casson
    from cutfem_vp.rheology import Cross as Cross
    from cutfem_vp.rheology import Fluid as Fluid
    from cutfem_vp.rheology import HerschelBulkley as HerschelBulkley
    from cutfem_vp.rheology import Newtonian as Newtonian
    from cutfem_vp.rheology import PowerLaw as PowerLaw
    from cutfem_vp.rheology import SouzaMendesDutra as SouzaMendesDutra
    from cutfem_vp.solving import onset as onset
    from cutfem_vp.solving import solve as solve
    from cutfem_vp.studies.calibrate import calibrate as calibrate
    from cutfem_vp.studies.compare import compare as compare
    from cutfem_vp.studies.converge import converge as converge
    from cutfem_vp.studies.fit import fit as fit
    from cutfem_vp.studies.seek import seek as seek
    from cutfem_vp.studies.sensitivity import Objective as Objective
    from cutfem_vp.studies.sensitivity import sensitivity as sensitivity
    from cutfem_vp.studies.sweep import sweep as sweep
    from cutfem_vp.studies.uncertainty import uncertainty as uncertainty

__version__ = "0.1.0"

_PACKAGES = {"cases": "cases", "plot": "results.plot", "rheology": "rheology"}
_MODULES = {
    "cases.body": ["Body"],
    "cases.boundaries": ["Boundaries", "Boundary"],
    "cases.case": ["Case"],
    "cases.fields": ["CarriedField"],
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
    __all__ = sorted([*_PACKAGES, *(name for names in _MODULES.values() for name in names)])

    def __getattr__(name: str) -> object:
        if name in _PACKAGES:
            return import_module(f"{__name__}.{_PACKAGES[name]}")
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
