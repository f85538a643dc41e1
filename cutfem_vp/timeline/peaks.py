"""The steady case that stands for one whose bodies are driven in time."""

from cutfem_vp.cases.case import Case, unchecked
from cutfem_vp.cases.drives import time_of_peak


def at_peak(case: Case) -> Case:
    """With each entry of the bodies' drives at its own greatest size, for scales and symmetry."""
    if not any(body.formulas for body in case.bodies):
        return case
    assert case.time is not None
    bodies = []
    for body in case.bodies:
        peaks = {
            key: [
                body.drive(key, time_of_peak((entry or "0",), case.time.end))[axis]
                for axis, entry in enumerate(entries)
            ]
            for key, entries in body.formulas
        }
        bodies.append(body.replace(**peaks, given_loads=body.given_loads) if peaks else body)
    with unchecked():
        return case.replace(bodies=bodies)
