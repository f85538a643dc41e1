import argparse
import sys
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

import cutfem_vp as vp
from benchmarks import reference_values as table
from benchmarks import references
from benchmarks.references import equipment, estimates


class Entry(NamedTuple):
    label: str
    case: vp.Case
    value: float
    error: float = 1e-4
    """The relative error of the table's value."""
    quantity: str | Callable[[vp.Result], float] = "drag_coefficient"
    accuracy: float = 0.0
    """The finest that is asked for, where the mesh would otherwise outgrow a small machine."""


def cylinder() -> Iterator[Entry]:
    for bingham, drag in table.CYLINDER_DRAG.items():
        yield Entry(f"Bi {bingham}", vp.cases.cylinder(bingham), drag)
    for bingham, drag in table.CYLINDER_DRAG_SHARP.items():
        case = vp.cases.cylinder(bingham, regularization=1e-6)
        yield Entry(f"Bi {bingham}, regularization 1e-6", case, drag)
    yield Entry("box 4 x 20", _boxed(vp.cases.cylinder(0), (4, 20)), table.CYLINDER_DRAG_LONG_BOX)


def sphere() -> Iterator[Entry]:
    def in_tube(case: vp.Case) -> vp.Case:
        return case.replace(solvers={"dolfinx": {"axisymmetric": True}})

    for bingham, drag in table.SPHERE_DRAG.items():
        yield Entry(f"Bi {bingham}", in_tube(vp.cases.sphere(bingham)), drag)
    for regularization, drag in table.SPHERE_DRAG_BY_REGULARIZATION.items():
        case = in_tube(vp.cases.sphere(regularization=regularization))
        yield Entry(f"Bi 340.7, regularization {regularization:g}", case, drag, 2e-4)
    for bingham, drag in table.SPHERE_DRAG_WIDE_TUBE.items():
        case = in_tube(_boxed(vp.cases.sphere(bingham), (16, 16, 16)))
        yield Entry(f"Bi {bingham}, wide tube", case, drag, 2e-4)


def square() -> Iterator[Entry]:
    for bingham, drag in table.SQUARE_DRAG.items():
        yield Entry(f"Bi {bingham}", vp.cases.square(bingham), drag)


def ducts() -> Iterator[Entry]:
    yield Entry("throat", equipment.throat(), table.THROAT_PRESSURE_DROP, 1e-5, "pressure_drop")
    yield Entry("nozzle", equipment.nozzle(), table.NOZZLE_PRESSURE_DROP, 2e-4, "pressure_drop")
    yield Entry("annulus", equipment.annulus(), table.ANNULUS_FLOW_RATE, 1e-4, "flow_rate")
    turning, flow_rate = equipment.annulus(900, spin=12.566), table.TURNING_ANNULUS["flow_rate"]
    yield Entry("turning annulus", turning, flow_rate, 2e-3, "flow_rate")


def onset() -> Iterator[Entry]:
    yield Entry("pack", equipment.pack(), table.PACK_LOAD_FACTOR, 1.5e-3, "load_factor", 3e-3)
    yield Entry("grain", equipment.grain(), table.GRAIN_LOAD_FACTOR, 2.5e-3, "load_factor", 1.5e-2)


def slip() -> Iterator[Entry]:
    def drag(result: vp.Result) -> float:
        return -result.bodies["part"].force[2]

    drags = table.SLIPPING_DRAG
    yield Entry("sphere", equipment.slipping_sphere(), drags["sphere"], 3e-4, drag, 3e-4)
    yield Entry("part", equipment.slipping_part(), drags["part"], 1.1e-3, drag, 2e-3)


def paddle() -> Iterator[Entry]:
    def torque(result: vp.Result) -> float:
        return -result.bodies["paddle"].torque[2]

    case, torques = equipment.paddle(), table.PADDLE_TORQUE
    octant = case.domain.replace(mirror=("x", "y", "z"))
    creeping = case.replace(fluid=case.fluid.replace(density=0), domain=octant)
    iterative = case.replace(solvers={"dolfinx": {"linear_solver": "multigrid"}})
    yield Entry("2D", equipment.paddle(2), torques["2D"], 5e-4, torque, 1e-3)
    yield Entry("creeping", creeping, torques["creeping"], 1.6e-3, torque, 3e-3)
    yield Entry("3D", iterative, torques["3D"], 2e-3, torque, 1.5e-2)


def _boxed(case: vp.Case, widths: tuple[float, ...]) -> vp.Case:
    """The case with another box around its body."""
    middle = case.bodies[0].center
    corners: Any = [middle + sign * np.array(widths) / 2 for sign in (-1, 1)]
    return case.replace(domain=case.domain.replace(lower=corners[0], upper=corners[1]))


GROUPS = {group.__name__: group for group in (cylinder, sphere, square, ducts, onset, slip, paddle)}


def regenerate(group: str, accuracy: float) -> bool:
    """Print a line for each entry, and say whether all agree with the table."""
    agreed = True
    for entry in GROUPS[group]():
        wanted, is_limit = max(accuracy, entry.accuracy), entry.quantity == "load_factor"
        result = vp.solve(entry.case, "dolfinx", accuracy=wanted, onset=is_limit, check=False)
        measure = entry.quantity if callable(entry.quantity) else attrgetter(entry.quantity)
        value, estimate = measure(result), result.error_estimate or 0.0
        difference = value / entry.value - 1
        agrees = result.converged and abs(difference) <= estimate + entry.error
        agreed &= agrees
        if result.comm.rank == 0:
            print(
                f"{group + ', ' + entry.label:<42}{value:>12.7g} +/- {estimate:.1e}"
                f"  table {entry.value:<10g}{difference:+.1e}{result.unknowns:>10,} unknowns"
                f"  {'' if agrees else result.message or 'DIFFERS'}",
                flush=True,
            )
    return agreed


def main() -> int:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.references",
        description=references.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--only", nargs="+", choices=[*GROUPS, "estimates"], default=list(GROUPS))
    parser.add_argument("--accuracy", type=float, default=5e-5)
    parser.add_argument("--seeds", type=int, nargs=2, default=(100, 140), metavar=("FROM", "TO"))
    parser.add_argument("--slip", action="store_true", help="give the random bodies slip laws")
    parser.add_argument("--onset", action="store_true", help="find the random cases' limits")
    options = parser.parse_args()
    passed = [
        estimates.check(range(*options.seeds), options.slip, options.onset)
        if group == "estimates"
        else regenerate(group, options.accuracy)
        for group in options.only
    ]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
