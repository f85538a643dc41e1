"""`[fields.*]`: numbers that the flow carries, such as a temperature or a second fluid's share.

dc/dt + u . grad c = div(diffusivity grad c) + source
"""

import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainValidator

from cutfem_vp.errors import InputError
from cutfem_vp.formula import Function, Scalar, as_scalar, variables_in, with_parameters
from cutfem_vp.functions import as_function
from cutfem_vp.spec import Name, Spec
from cutfem_vp.units import Unit, has_unit, si_unit, split

_WITH_OFFSET = re.compile("°|deg_?[CF]|celsius|fahrenheit", re.IGNORECASE)


def _term(value: Any) -> Scalar | Function:
    """The case checks a formula's names, since it alone knows its fields."""
    if callable(value):
        return as_function(value)
    return with_parameters(value) if variables_in(value) else as_scalar(value)


def _own_unit(key: str) -> Unit:
    """A field may be of any kind, so a number with a unit is taken to the SI unit of its own."""

    def symbol(table: Mapping[str, Any]) -> str:
        if _WITH_OFFSET.search((split(table[key]) or (0, ""))[1]):
            cure = 'give kelvins, as in "353 K", or bare numbers throughout'
            raise InputError("", f"has a scale with an offset, which formulas would lose; {cure}")
        return si_unit(table[key])

    return Unit(symbol)


Term = Annotated[Scalar | Function, PlainValidator(_term)]


class Condition(Spec):
    """On a face, a port or a body: a value, a flux, or a transfer to what is outside."""

    value: Annotated[Term, _own_unit("value")] | None = None
    flux: Annotated[Term, _own_unit("flux")] | None = None
    """Into the fluid, per area."""
    transfer: Annotated[Term, Unit("m/s")] | None = None
    """The flux into the fluid is this times (outside - the field)."""
    outside: Annotated[Term, _own_unit("outside")] | None = None

    def model_post_init(self, _context: object) -> None:
        if (self.transfer is None) != (self.outside is None):
            missing = "outside" if self.outside is None else "transfer"
            raise InputError(missing, "is missing; give both, as in transfer = 3, outside = 0")
        if (self.value is None) == (self.flux is None and self.transfer is None):
            raise InputError("", "takes either a value, or a flux or a transfer")


def _conditions(table: Any) -> Any:
    if not isinstance(table, Mapping):
        return table
    conditions = {}
    for name, each in table.items():
        face = re.fullmatch(r"([xyz])[-_ ](lower|upper)", str(name).lower())
        is_table = isinstance(each, Mapping | Condition) and not has_unit(each)
        conditions["_".join(face.groups()) if face else name] = (
            each if is_table else {"value": each}
        )
    return conditions


class CarriedField(Spec):
    """A wall that is not named lets none through, and an inlet that is not brings `initial`."""

    diffusivity: Annotated[Term, Unit("m^2/s")] = 0.0
    source: Annotated[Term, _own_unit("source")] = 0.0
    """Per time."""
    initial: Annotated[Term, _own_unit("initial")] = 0.0
    on: Annotated[dict[Name, Condition], BeforeValidator(_conditions)] = Field(default_factory=dict)

    def terms(self) -> Iterator[tuple[str, str, Scalar | Function]]:
        """Each number or formula, after its boundary (or "" for the fluid) and its key."""
        yield from (("", key, term) for key, term in self if key != "on")
        for name, condition in self.on.items():
            yield from ((name, key, term) for key, term in condition if term is not None)


def unread(fields: Any) -> Any:
    """As tables, so that those made in Python also get the parameters' values."""
    if not isinstance(fields, Mapping):
        return fields
    return {k: v.to_table() if isinstance(v, CarriedField) else v for k, v in fields.items()}
