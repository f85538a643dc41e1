"""The default command on one core, against OpenFOAM's `simpleFoam` alone.

OpenFOAM has a graded body-fitted mesh of the half or the quarter of the box, and SIMPLEC. Its
time ends at the iteration after which its drag stays within 0.5% of the reference, and leaves out
the meshing. Its settings are the soonest that were found. Activate its environment first.
"""

import re
import shutil
import subprocess
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import reference_values as reference
from benchmarks.speed.commands import command
from benchmarks.speed.probe import environment
from benchmarks.speed.rounds import Found, Plan, at_least, ratios, seconds, with_range
from cutfem_vp.results.tables import Table, percent

WITHIN = 0.005
_VISCOSITY = 1e4
"""Kinematic. `simpleFoam` has convection, which at this Reynolds number is nothing."""


@dataclass(frozen=True)
class Setting:
    case: str
    bingham: float
    cells: int
    """From the body to the box, and along a quarter of a great circle half as many."""
    grading: float
    """The outermost cell's depth over the innermost's."""
    plug: float
    """The viscosity's cap, over the plastic viscosity and Bi."""
    relaxation: float
    iterations: int
    target: float | None = None

    @property
    def drag(self) -> float:
        drags = reference.CYLINDER_DRAG if self.case == "cylinder" else reference.SPHERE_DRAG
        return drags[self.bingham]


SETTINGS = [
    Setting("cylinder", 10, 44, 20, 100, 0.98, 700, target=4),
    Setting("cylinder", 340.7, 64, 100, 30, 0.98, 1500, target=20),
    Setting("sphere", 8.047, 16, 20, 30, 0.98, 300),
]


def _listed(*items: object) -> str:
    return f"({' '.join(map(str, items))})"


def _turned(point: np.ndarray) -> str:
    """With the stream along y. In the x-z plane, conda-forge's 2412 has the drag 8% too high."""
    return _listed(point[0], point[2], -point[1])


def _mesh(setting: Setting) -> str:
    """A block from the body to each face of the box. Here the stream is along z."""
    is_round, numbers = setting.case == "sphere", {}
    ys = (0, 2) if is_round else (0, 1)
    for number, key in enumerate(product((0, 2), ys, (-3, 3), (False, True))):
        numbers[key] = number

    def place(x: float, y: float, z: float, is_outer: bool) -> np.ndarray:
        arm = np.array([x, y * is_round, z])
        on_body = arm / np.linalg.norm(arm) / 2 + [0, 0 if is_round else y, 0]
        return np.array([x, y, z]) if is_outer else on_body

    quarter, (low, high) = setting.cells // 2, ys
    across = quarter if is_round else 1
    faces = [
        ([(0, low, 3), (2, low, 3), (2, high, 3), (0, high, 3)], (quarter, across)),
        ([(0, high, -3), (2, high, -3), (2, low, -3), (0, low, -3)], (quarter, across)),
        ([(2, low, -3), (2, high, -3), (2, high, 3), (2, low, 3)], (across, 2 * quarter)),
        ([(2, high, -3), (0, high, -3), (0, high, 3), (2, high, 3)], (quarter, 2 * quarter)),
    ][: 3 + is_round]
    blocks, edges, patches = [], {}, {name: [] for name in ("body", "box", "x", "y")}
    for corners, counts in faces:
        inner, outer = ([numbers[*each, far] for each in corners] for far in (False, True))
        blocks.append(
            f"hex {_listed(*inner, *outer)} {_listed(*counts, setting.cells)} "
            f"simpleGrading (1 1 {setting.grading})"
        )
        patches["body"].append(_listed(*inner))
        patches["box"].append(_listed(*outer))
        for i, j in (0, 1), (1, 2), (2, 3), (3, 0):
            a, b = corners[i], corners[j]
            if is_round or a[1] == b[1]:
                middle = place(*(place(*a, False) + place(*b, False)) / 2, False)
                edges[frozenset([a, b])] = f"arc {inner[i]} {inner[j]} {_turned(middle)}"
            for axis, name in enumerate("xy"):
                if a[axis] == b[axis] and (a[axis] == 0 or (axis and not is_round)):
                    patches[name].append(_listed(inner[i], inner[j], outer[j], outer[i]))
    kinds = {"body": "wall", "box": "patch", "x": "symmetryPlane"}
    kinds["y"] = "symmetryPlane" if is_round else "empty"
    boundary = (f"{k} {{type {kinds[k]}; faces {_listed(*v)};}}" for k, v in patches.items())
    return f"""
        geometry {{ball {{type sphere; origin (0 0 0); radius 0.5;}}}}
        vertices {_listed(*(_turned(place(*key)) for key in numbers))};
        blocks {_listed(*blocks)};
        edges {_listed(*edges.values())};
        faces {_listed(*(f"project {face} ball" for face in patches["body"] if is_round))};
        boundary {_listed(*boundary)};
    """


def _files(setting: Setting) -> dict[str, str]:
    stress = setting.bingham * _VISCOSITY
    sides = '#includeEtc "caseDicts/setConstraintTypes"\n'
    return {
        "system/blockMeshDict": _mesh(setting),
        "system/controlDict": f"""
            application simpleFoam; startFrom startTime; startTime 0; stopAt endTime; deltaT 1;
            endTime {setting.iterations}; writeControl timeStep; writeInterval 1000000;
            runTimeModifiable false;
            functions {{drag {{
                type forces; libs (forces); patches (body); rho rhoInf; rhoInf 1; CofR (0 0 0);
                executeControl timeStep; executeInterval 10; writeControl timeStep;
                writeInterval 10; writeToFile false;
            }}}}
        """,
        "system/fvSchemes": """
            ddtSchemes {default steadyState;} gradSchemes {default Gauss linear;}
            divSchemes {default Gauss linear;} laplacianSchemes {default Gauss linear corrected;}
            interpolationSchemes {default linear;} snGradSchemes {default corrected;}
        """,
        "system/fvSolution": f"""
            solvers {{
                p {{solver GAMG; smoother GaussSeidel; tolerance 0; relTol 0.1;}}
                U {{solver smoothSolver; smoother symGaussSeidel; tolerance 0; relTol 0.1;}}
            }}
            SIMPLE {{consistent yes; pRefCell 0; pRefValue 0;}}
            relaxationFactors {{equations {{U {setting.relaxation};}}}}
        """,
        "constant/turbulenceProperties": "simulationType laminar;",
        "constant/transportProperties": f"""
            transportModel HerschelBulkley;
            HerschelBulkleyCoeffs {{
                nu0 {setting.plug * stress}; tau0 {stress}; k {_VISCOSITY}; n 1;
            }}
        """,
        "0/U": f"""
            dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 1 0);
            boundaryField {{
                {sides} body {{type noSlip;}} box {{type fixedValue; value $internalField;}}
            }}
        """,
        "0/p": f"""
            dimensions [0 2 -2 0 0 0 0]; internalField uniform 0;
            boundaryField {{{sides} "(body|box)" {{type zeroGradient;}}}}
        """,
    }


def run(setting: Setting) -> Found:
    """If it never settles, its whole time, and that it was `stopped`."""
    with TemporaryDirectory() as folder:
        for name, text in _files(setting).items():
            kind = {"0/U": "volVectorField", "0/p": "volScalarField"}.get(name, "dictionary")
            (path := Path(folder, name)).parent.mkdir(exist_ok=True)
            path.write_text(f"FoamFile {{format ascii; class {kind}; object {path.name};}}{text}")
        meshed, log = (
            subprocess.check_output([program], cwd=folder, env=environment(1), text=True)
            for program in ("blockMesh", "simpleFoam")
        )
    pattern = r"ExecutionTime = (\S+) s[^\n]*\s+forces drag write:.*?Total\s*: \(\S+ (\S+) \S+\)"
    times, forces = np.array(re.findall(pattern, log, re.DOTALL), float).T
    errors = forces / _VISCOSITY * (2 if setting.case == "cylinder" else 4 / (3 * np.pi))
    errors = errors / setting.drag - 1
    settled = 1 + max(np.flatnonzero(abs(errors) > WITHIN), default=-1)
    return {
        "seconds": times[min(settled, len(times) - 1)],
        "stopped": settled == len(times),
        "cells": int(re.findall(r"nCells: (\d+)", meshed)[-1]),
        "errors": errors,
    }


def _row(plan: Plan, setting: Setting) -> list[object]:
    words = ["run", setting.case, "--set", f"bingham={setting.bingham}", "--json", "--quiet"]
    command(words)  # to compile
    ours, theirs = plan.take_turns(
        [partial(command, words, variables=environment(1)), partial(run, setting)]
    )
    sooner, over = ratios(theirs, ours), "over " * int(theirs[0]["stopped"])
    return [
        f"{setting.case}, Bi {setting.bingham}",
        seconds(ours),
        percent(abs(ours[0]["drag_coefficient"] / setting.drag - 1)),
        theirs[0]["cells"],
        over + seconds(theirs),
        percent(abs(theirs[0]["errors"][-1])),
        over + with_range(sooner),
        setting.target and at_least(setting.target, sooner),
    ]


def section(plan: Plan) -> list[Table]:
    if not shutil.which("simpleFoam"):
        return [Table([["`simpleFoam` is not on the path"]], ["Left out"])]
    header = ["Case", "steady", "Its error", "OpenFOAM's cells", "OpenFOAM", "Its last error"]
    return [Table([_row(plan, each) for each in SETTINGS], [*header, "Sooner", "Target"])]
