"""What every generalized Newtonian fluid has."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from cutfem_vp.arrays import AXES, Array
from cutfem_vp.errors import InputError
from cutfem_vp.formula import VectorField, variables_in
from cutfem_vp.rheology.expression import Value, softened
from cutfem_vp.rheology.law import Law
from cutfem_vp.spec import TWO_OR_THREE, Drive, NonNegative, Number, Spec, Vector, as_word, pick
from cutfem_vp.units import Unit, split

MODELS: dict[str, type["Fluid"]] = {}
_OF_FORCE = "body_force", "density"


def _rising(rates: tuple[float, ...]) -> tuple[float, ...]:
    if len(rates) != 2 or rates[0] > rates[1]:
        raise ValueError("should be the lowest rate and then the highest, such as 0.1, 100")
    return rates


RateRange = Annotated[tuple[NonNegative, ...], AfterValidator(_rising), Unit("1/s")]


def _flow_rate_unit(table: Mapping[str, Any]) -> str:
    """In 2D a flow rate is per length."""
    vector = (split(table["flow_rate"]) or [table["flow_rate"]])[0]
    return "m^2/s" if np.size(np.array(vector, dtype=object)) == 2 else "m^3/s"


class Measured(Spec):
    """What a fit knows of the flow curve that a fluid stands for."""

    rates: RateRange
    """The range that the data cover."""
    uncertainty: tuple[dict[str, Number], ...] = ()
    """Independent changes of the parameters, each as large as the 95% confidence allows."""
    warnings: tuple[str, ...] = ()


class Fluid(Spec):
    """Stress = apparent viscosity x strain rate, where strain rate = grad u + (grad u)^T.

    A subclass that defines `apparent_viscosity` runs on every solver. Case files name it by its
    `model`, if it sets one.
    """

    model: ClassVar[str]
    is_offered: ClassVar[bool] = True
    """Whether messages list it among the models to choose from."""

    density: Annotated[NonNegative, Unit("kg/m^3")] = 0.0
    """Zero is creeping flow."""
    body_force: Annotated[VectorField, Unit("N/m^3")] | None = None
    """Per volume."""
    gravity: Annotated[Vector, Unit("m/s^2")] | None = None
    """Per mass: adds density x gravity to the body force."""
    flow_rate: Annotated[tuple[Drive, ...], TWO_OR_THREE, Unit(_flow_rate_unit)] | None = None
    """Along each periodic axis. The uniform body force that gives it is found."""
    measured: Measured | None = None
    varying: tuple[tuple[str, str], ...] = ()
    """The keys that were given as formulas of place, time and fields, each with its formula.

    The key itself then holds a typical value, which the case chooses. A component of the body
    force, such as `body_force.1`, is here only if it names a field.
    """

    def __init__(self, /, **values: Any) -> None:
        varying, keys = dict(values.get("varying", ())), type(self).model_fields
        for key, value in values.items():
            if variables_in(value) and key in keys and "float" in str(keys[key].annotation):
                if key in ("regularization", "rate_floor", "body_force", "gravity", "flow_rate"):
                    continue
                varying[key], values[key] = value, 1.0
        if isinstance(force := values.get("body_force"), list | tuple):
            felt = {a: f for a, f in enumerate(force) if variables_in(f) - {*AXES, "t"}}
            varying |= {f"body_force.{axis}": formula for axis, formula in felt.items()}
            values["body_force"] = [0.0 if a in felt else f for a, f in enumerate(force)]
        super().__init__(
            **values | ({"varying": tuple(sorted(varying.items()))} if varying else {})
        )

    def replace(self, **changes: Any) -> Self:
        kept = tuple(each for each in self.varying if each[0].partition(".")[0] not in changes)
        return super().replace(**{"varying": kept} | changes if self.varying else changes)

    @property
    def formulas(self) -> dict[str, str]:
        return dict(self.varying)

    @property
    def names_of_law(self) -> set[str]:
        """What the parameters of its law vary with."""
        own = (formula for key, formula in self.varying if not key.startswith(_OF_FORCE))
        return set().union(*map(variables_in, own))

    @property
    def names_of_force(self) -> set[str]:
        """What its weight, and any part of the body force that names a field, vary with."""
        keys = _OF_FORCE if self.gravity else _OF_FORCE[:1]
        return set().union(*(variables_in(f) for key, f in self.varying if key.startswith(keys)))

    def least(self, key: str) -> float | None:
        """The least value that a parameter may have, if there is one."""
        limits = repr(type(self).model_fields.get(key))
        return 1e-300 if "Gt(gt=0)" in limits else 0.0 if "Ge(ge=0)" in limits else None

    def at(self, values_of: Callable[[str], Array]) -> Self:
        """With an array for each parameter that varies, held in its range. See `cases.local`."""
        arrays = {key: values_of(formula) for key, formula in self.varying if "." not in key}
        for key, values in arrays.items():
            if (least := self.least(key)) is not None:
                typical = getattr(self, key)
                arrays[key] = np.fmax(values, 1e-9 * typical if least else 0.0)
        return self.model_copy(update=arrays) if arrays else self

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "model" not in vars(cls):
            cls.model = f"{cls.__module__}.{cls.__qualname__}".lower()
        if not cls.__module__.startswith("cutfem_vp.") or not cls.__name__.startswith("_"):
            MODELS[as_word(cls.model)] = cls

    def apparent_viscosity(self, rate: Value) -> Value:
        """At the strain-rate magnitude `rate`. It must be finite and positive at zero."""
        raise NotImplementedError

    def reference_viscosity(self, rate: float) -> float:
        """The viscosity in Bi, Re and drag coefficients: it leaves any yield stress out."""
        viscosity = float(self.with_defaults(1e-3 * rate).apparent_viscosity(rate))
        return max(viscosity - self.yield_limit / rate, 1e-9 * viscosity)

    @property
    def yield_limit(self) -> float:
        """The model's `yield_stress`, or zero if it has none."""
        return getattr(self, "yield_stress", 0.0)

    @property
    def is_exact(self) -> bool:
        """Whether `regularization = 0` asks for the yield law itself."""
        return self.yield_limit > 0 and getattr(self, "regularization", None) == 0

    def with_defaults(self, small_rate: float) -> Self:
        """The fluid with its unset strain rates chosen, given one that is small for the flow.

        The exact law is approached through regularized ones, so its zero counts as unset.
        """
        defaults = {"regularization": small_rate, "rate_floor": 1e-3 * small_rate}
        unset = {key: rate for key, rate in defaults.items() if getattr(self, key, 0.0) is None}
        if getattr(self, "regularization", None) == 0:
            unset["regularization"] = small_rate
        return self.replace(**unset)

    def law(self, softening: float | None = None) -> Law:
        """The viscosity and its derivative, in the form that solvers take.

        With `softening`, the law is evaluated at sqrt(rate^2 + softening^2). That rounds off any
        model's stiff start, so Newton's method can approach the true law in stages.
        """
        if softening is None:
            return Law.trace(self.apparent_viscosity)
        return Law.trace(lambda rate: self.apparent_viscosity(softened(rate, softening)))

    def ufl_viscosity(self, velocity: Any) -> Any:
        """The apparent viscosity of a UFL velocity, which UFL can differentiate, also at rest."""
        from cutfem_vp.rheology import symbolic

        try:
            law = self.law()
        except InputError as error:
            cure = "give a strain rate that is small for the flow, such as 1e-3 x speed / length"
            raise InputError(error.key, f"a form has no scales to choose it from; {cure}") from None
        return symbolic.viscosity(law, velocity)

    def ufl_stress(self, velocity: Any) -> Any:
        """The deviatoric stress of a UFL velocity: the viscosity x (grad u + (grad u)^T)."""
        from cutfem_vp.rheology import symbolic

        return self.ufl_viscosity(velocity) * symbolic.strain_rate(velocity)

    def check_form(self) -> None:
        """Refuse a law that cannot be differentiated and compiled."""
        try:
            self.at(lambda _formula: np.ones(2)).law()
        except (TypeError, ValueError, NotImplementedError) as error:
            if isinstance(error, InputError):
                raise
            cure = "write it with + - * / ** and the functions of cutfem_vp.rheology"
            raise InputError(
                "apparent_viscosity", f"{str(error) or 'is missing'}; {cure}"
            ) from None

    def check_values(self, rate: float) -> None:
        """Refuse a law that no solver could use in a flow with strain rates of this order."""
        rates = rate * np.array([0, *np.logspace(-6, 3, 10)])
        for at, viscosity in zip(rates, self.law()(rates)[0], strict=True):
            if not 0 < viscosity < np.inf:
                problem = f"its viscosity is {viscosity:g} at strain rate {at:g}"
                raise InputError("", f"{problem}; it must be finite and positive, also at rest")

    def to_table(self) -> dict[str, Any]:
        table: dict[str, Any] = {"model": self.model} | super().to_table()
        for key, formula in table.pop("varying", ()):
            if "." in key:
                table["body_force"][int(key[-1])] = formula
            else:
                table[key] = formula
        return table


def _as_fluid(value: Any) -> Any:
    if isinstance(value, Fluid):
        return value
    named = as_word(value.get("model")) if isinstance(value, Mapping) else None
    models = {name: kind for name, kind in MODELS.items() if kind.is_offered or name == named}
    return pick(models, "model", value)


AnyFluid = Annotated[Fluid, BeforeValidator(_as_fluid)]
