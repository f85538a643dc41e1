"""The small tables of a case file."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Protocol

from pydantic import BeforeValidator

from cutfem_vp.arrays import AXES, Array
from cutfem_vp.cases.body import Body
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.errors import InputError, naming
from cutfem_vp.formula import DensityField, VelocityField, evaluate
from cutfem_vp.geometry.primitives import check_corners
from cutfem_vp.rheology.fluid import Fluid
from cutfem_vp.spec import (
    AS_WORD,
    AxisNames,
    Count,
    Duration,
    Length,
    Name,
    Point,
    Positive,
    Spec,
    Vector,
    pick,
)
from cutfem_vp.units import Unit


class Domain(Spec):
    lower: Point | None = None
    upper: Point | None = None
    """Both may be left out where a vessel bounds the fluid."""
    periodic: AxisNames = ()
    mirror: AxisNames = ()
    """Axes normal to planes of symmetry through the middle of the box."""
    frame: Name | None = None
    """The body in whose frame the flow is steady, or "box". By default it is found."""
    mesh: Any = None
    """In the place of the box: a gmsh file, or a DOLFINx mesh with `facet_tags` and `names`."""

    def __init__(self, /, **values: Any) -> None:
        if values.get("mesh") is not None:
            from cutfem_vp.meshes.reading import with_mesh

            values = with_mesh(values)
        super().__init__(**values)

    def model_post_init(self, _context: object) -> None:
        if self.lower is None or self.upper is None:
            if self.lower or self.upper or self.periodic:
                raise InputError("upper" if self.lower else "lower", "is missing; give it a value")
            return
        check_corners(self.lower, self.upper)
        for key in "periodic", "mirror":
            if set(getattr(self, key)) - set(AXES[: len(self.lower)]):
                raise InputError(key, "a 2D case has no z axis; its axes are x and y")


def as_accuracy(value: Any, key: str = "accuracy") -> float:
    """A fraction, which may be written as a percentage."""
    text = str(value).strip()
    try:
        fraction = float(f"{float(text.removesuffix('%')) / 100 ** text.endswith('%'):.12g}")
    except ValueError:
        fraction = 0.0
    if not 0 < fraction < 1:
        raise InputError(key, f"is a relative error, such as 0.001 or 0.1%, not {value!r:.60}")
    return fraction


class Grid(Spec):
    spacing: Length | None = None
    """At the bodies. Each solver has a default."""
    accuracy: Annotated[float, BeforeValidator(partial(as_accuracy, key=""))] | None = None
    """The relative error wanted in the main quantities."""


class Time(Spec):
    end: Duration
    step: Duration | None = None
    max_steps: Count | None = None


class Initial(Spec):
    velocity: VelocityField | None = None
    density: DensityField | None = None
    """Makes the density variable."""


class Reference(Spec):
    """The scales of the flow, where the case's own would not do, and its drag coefficient."""

    length: Length | None = None
    speed: Annotated[Positive, Unit("m/s")] | None = None
    drag: Annotated[Literal["viscous", "stokes", "inertial"], AS_WORD] | None = None
    direction: Vector | None = None
    """Of the drag; by default that of the stream past the body."""
    body: Name | None = None
    """Whose drag it is; by default the first that is not a vessel."""


class Posed(Protocol):
    """What an exact solution reads of its case."""

    @property
    def lower(self) -> Array: ...
    @property
    def upper(self) -> Array: ...
    @property
    def bodies(self) -> tuple[Body, ...]: ...
    @property
    def faces(self) -> tuple[Face, ...]: ...
    @property
    def fluid(self) -> Fluid: ...
    @property
    def resolved_fluid(self) -> Fluid: ...
    def body_force(self, points: Array) -> Array: ...


SOLUTIONS: dict[str, type["ExactSolution"]] = {}


class ExactSolution(Spec):
    """A known answer to a case. A subclass that sets `solution` can be named in case files."""

    solution: ClassVar[str]

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "solution" in vars(cls):
            SOLUTIONS[cls.solution] = cls

    def velocity_at(self, case: Posed, points: Array, time: float) -> Array:
        raise NotImplementedError

    def check(self, case: Posed, points: Array) -> None:
        with naming("exact.velocity" if self.solution == "formula" else ""):
            if self.velocity_at(case, points, 0.0).shape != points.shape:
                raise InputError("", f"needs {len(case.lower)} entries, as domain.lower has")

    def to_table(self) -> dict[str, Any]:
        return {"solution": self.solution} | super().to_table()


class ExactVelocity(ExactSolution):
    solution = "formula"

    velocity: VelocityField

    def velocity_at(self, case: Posed, points: Array, time: float) -> Array:
        return evaluate(self.velocity, points, time)


def _as_solution(value: Any) -> Any:
    if isinstance(value, Mapping):
        return pick(SOLUTIONS, "solution", {"solution": "formula", **value})
    return value


AnySolution = Annotated[ExactSolution, BeforeValidator(_as_solution)]
