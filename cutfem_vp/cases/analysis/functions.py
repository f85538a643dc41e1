"""Saying where an answer rests on samples of a Python function, which has no bounds to go by."""

from collections.abc import Iterator
from typing import Any

from cutfem_vp.arrays import Array
from cutfem_vp.cases.definition import Definition
from cutfem_vp.formula import evaluate

_CURE = "a narrow spot or a short pulse in it would be missed, so write one as a formula"


def _functions(case: Definition) -> Iterator[tuple[str, Any, Array]]:
    """Each drive that is a function, with its key and its wet samples."""
    if callable(case.fluid.body_force):
        yield "fluid.body_force", case.fluid.body_force, case.wet_points
    for face in case.faces:
        if callable(value := face.condition.value) and len(points := case.wet_samples(face)):
            yield f"boundaries.{case.boundaries.key_of(face.name)}.value", value, points


def unseen_functions(case: Definition) -> Iterator[str]:
    for key, function, points in _functions(case):
        parts = [part for part in getattr(function, "parts", [function]) if hasattr(part, "misses")]
        if share := max((part.misses(points).mean() for part in parts), default=0.0):
            yield (
                f"the mesh of {key} lacks {share:.0%} of the places where it acts, which get the "
                "nearest values; check that mesh's place and its units"
            )
        if not any(evaluate(function, points, time).any() for time in case.sample_times):
            yield f"{key} is a Python function that is zero wherever it was sampled; {_CURE}"


def reduced_functions(case: Definition, form: str | None) -> list[str]:
    """For a 3D flow that was solved in one plane."""
    keys = dict.fromkeys(key for key, _, _ in _functions(case))
    return [
        f"the {form} form was chosen from samples of the Python function {key}; {_CURE}"
        for key in keys
        if form in ("axisymmetric", "section")
    ]
