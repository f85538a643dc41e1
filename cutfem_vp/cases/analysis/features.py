"""What a case may ask for that not every solver has, and its refusal by name."""

from collections.abc import Collection, Iterator
from typing import Literal

from cutfem_vp.cases.definition import Definition
from cutfem_vp.errors import InputError

type Feature = Literal[
    "flow-rate",
    "face-flow-rate",
    "slip",
    "frame",
    "exact",
    "limit",
    "ports",
    "wall-velocity",
    "fields",
    "varying",
    "gas",
]

_WORDS: dict[Feature, str] = {
    "flow-rate": "a given flow rate",
    "face-flow-rate": "a given flow rate through a face",
    "slip": "wall slip",
    "frame": "a body's frame",
    "exact": "the exact yield law",
    "ports": "ports",
    "gas": "a free surface",
    "wall-velocity": "a wall's own velocity",
    "fields": "carried fields",
    "varying": "a formula for a property of the fluid",
}


def find_features(case: Definition) -> Iterator[tuple[Feature, str]]:
    """Each one that the case uses, with the key that asks for it."""
    if case.fluid.flow_rate is not None:
        yield "flow-rate", "fluid.flow_rate"
    if case.ports:
        yield "ports", "ports"
    if case.fields:
        yield "fields", "fields"
    yield from (("varying", f"fluid.{key}") for key in case.fluid.formulas)
    if case.fluid.is_exact:
        yield "exact", "fluid.regularization"
    if case.frame_motion:
        yield "frame", "domain.frame"
    for index, body in enumerate(case.bodies):
        if body.slip is not None:
            yield "slip", f"bodies.{index}.slip"
        if body.gas:
            yield "gas", f"bodies.{index}.gas"
        if body.wall_velocity is not None:
            yield "wall-velocity", f"bodies.{index}.wall_velocity"
    for face in case.faces:
        key = f"boundaries.{case.boundaries.key_of(face.name)}"
        if face.slip is not None:
            yield "slip", f"{key}.slip"
        if face.flow_rate is not None:
            yield "face-flow-rate", f"{key}.type"


def refuse_features(case: Definition, solver: str, lacking: Collection[Feature]) -> None:
    for feature, key in find_features(case):
        if feature in lacking:
            own = "transient" if case.time else "steady"
            cure = f"remove it, or use the solver '{'dolfinx' if solver == own else own}'"
            raise InputError(key, f"'{solver}' does not take {_WORDS[feature]}; {cure}")
