"""`[outputs]`: the quantities that a user asks of a flow."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BeforeValidator, PlainValidator

from cutfem_vp.cases.tables import as_accuracy
from cutfem_vp.errors import InputError, naming
from cutfem_vp.formula import RESERVED, compute, names_in, with_parameters
from cutfem_vp.functions import as_function
from cutfem_vp.geometry.shape import AnyShape
from cutfem_vp.spec import Name, Point, Positive, Spec
from cutfem_vp.units import Unit, si_unit

FIELDS = ("u", "v", "w", "p", "speed", "strain_rate", "stress", "viscosity", "yielded")
WALL_FIELDS = ("shear_stress",)

type Kind = Literal["value", "integral", "mean", "max", "min", "of", "formula"]
_KINDS: tuple[Kind, ...] = "value", "integral", "mean", "max", "min", "of", "formula"


def _expression(value: Any) -> Any:
    if isinstance(value, bool) or not (callable(value) or isinstance(value, str | int | float)):
        raise ValueError(f'should be a formula in quotes, such as "speed", not {value!r:.60}')
    return as_function(value) if callable(value) else with_parameters(str(value))


Expression = Annotated[str | Callable[[Any], Any], PlainValidator(_expression)]


class Output(Spec):
    """One of the first seven keys says what it is. In Python, a formula of the fields may be a
    function of the sampled fields."""

    value: Expression | None = None
    integral: Expression | None = None
    mean: Expression | None = None
    max: Expression | None = None
    min: Expression | None = None
    of: str | None = None
    """A dotted key of the result's JSON."""
    formula: Annotated[str, AfterValidator(with_parameters)] | None = None
    """Of other outputs, and of parameters."""
    at: Point | None = None
    on: Name | None = None
    """A body or a face, over whose wall it is taken. Without it, that is the fluid."""
    within: AnyShape | None = None
    scale: Annotated[Positive, Unit(lambda table: si_unit(table["scale"]))] | None = None
    """What its error is relative to. By default, its own size."""
    accuracy: Annotated[float, BeforeValidator(partial(as_accuracy, key=""))] | None = None

    def model_post_init(self, _context: object) -> None:
        given = [kind for kind in _KINDS if getattr(self, kind) is not None]
        if len(given) != 1:
            has = f"has {' and '.join(given)}" if given else "says nothing to measure"
            raise InputError("", f"{has}; give just one of {', '.join(_KINDS)}")
        if self.kind == "value" and self.at is None:
            raise InputError("at", "is missing; give the point, such as [1, 0]")
        allowed = {"value": ("at", "on"), "of": (), "formula": ()}.get(self.kind, ("on", "within"))
        for key in "at", "on", "within":
            if getattr(self, key) is not None and key not in allowed:
                raise InputError(key, f"does not go with '{self.kind}'; remove it")

    @property
    def kind(self) -> Kind:
        return next(kind for kind in _KINDS if getattr(self, kind) is not None)

    @property
    def expression(self) -> Any:
        return getattr(self, self.kind)


def in_order(outputs: Mapping[str, Output]) -> Iterator[str]:
    """The names, each after those that its formula needs."""
    spellings, done = {name.lower(): name for name in outputs}, set()

    def visit(name: str, path: tuple[str, ...]) -> Iterator[str]:
        if name in path:
            circle = " needs ".join([*path[path.index(name) :], name])
            raise InputError(f"outputs.{name}.formula", f"is circular: {circle}")
        if name not in done:
            for needed in sorted(names_in(outputs[name].formula or 0.0) & spellings.keys()):
                yield from visit(spellings[needed], (*path, name))
            done.add(name)
            yield name

    for name in outputs:
        yield from visit(name, ())


def check_name(name: str, taken: list[str]) -> None:
    """Refuse a name that formulas could not tell from their own, or from one that is `taken`."""
    if (word := name.lower()) in (*RESERVED, *FIELDS, *WALL_FIELDS):
        meaning = RESERVED.get(word, "a field of the flow")
        problem = f"formulas ignore letter case, and '{name}' would be {meaning}"
        raise InputError("", f"{problem}; give it another name")
    if not word or word in taken:
        raise InputError("", "needs a name of its own, in any letter case")


def check_names(outputs: Mapping[str, Output], dimension: int, carried: list[str]) -> None:
    """Refuse a name that formulas could not tell from another, and any unknown one in them."""
    lowered = [name.lower() for name in outputs]
    coordinates = [
        name for name in ("t", "x", "y", "z", *FIELDS) if dimension == 3 or name not in "zw"
    ] + carried
    for index, (name, output) in enumerate(outputs.items()):
        with naming(f"outputs.{name}"):
            check_name(name, lowered[:index])
            if output.of is None and isinstance(output.expression, str):
                known = (
                    lowered if output.formula else coordinates + [*WALL_FIELDS] * bool(output.on)
                )
                with naming(output.kind):
                    if not output.formula and names_in(output.expression) & {*WALL_FIELDS} - {
                        *known
                    }:
                        raise InputError(
                            "", "shear_stress is a wall's; name one, as in on = 'tube'"
                        )
                    compute(output.expression, dict.fromkeys(known, np.float64(1)))
    list(in_order(outputs))
