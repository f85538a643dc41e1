import argparse
import sys
from collections.abc import Iterator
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
    quantity: str = "drag_coefficient"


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


def _boxed(case: vp.Case, widths: tuple[float, ...]) -> vp.Case:
    """The case with another box around its body."""
    middle = case.bodies[0].center
    corners: Any = [middle + sign * np.array(widths) / 2 for sign in (-1, 1)]
    return case.replace(domain=case.domain.replace(lower=corners[0], upper=corners[1]))


GROUPS = {group.__name__: group for group in (cylinder, sphere, square, ducts)}


def regenerate(group: str, accuracy: float) -> bool:
    """Print a line for each entry, and say whether all agree with the table."""
    agreed = True
    for entry in GROUPS[group]():
        result = vp.solve(entry.case, "dolfinx", accuracy=accuracy, check=False)
        value, estimate = getattr(result, entry.quantity), result.error_estimate or 0.0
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
