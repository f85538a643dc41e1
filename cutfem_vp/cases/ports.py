"""`[[ports]]`: conditions on flat patches of the walls, or on wet parts of the box's faces."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.boundaries import Boundary
from cutfem_vp.cases.symmetry import Mirror
from cutfem_vp.errors import InputError
from cutfem_vp.formula import depends_on_time, evaluate
from cutfem_vp.geometry.patches import Patch
from cutfem_vp.geometry.quadrature import Rule
from cutfem_vp.spec import Name, Point, as_word

_TYPES = "outflow", "flow-rate", "velocity"
ROUNDING = 0.1
"""In a port's widths: how far from its rim a velocity is rounded off."""
_ANY_TIMES = [0.0, *np.geomspace(1e-6, 1e6, 30)]
_JUMP = 0.02
"""Of a velocity's greatest size. With less at the rim, it is left as it is."""


class Port(Boundary):
    """It has the keys of a face of its type. A flow rate is into the fluid."""

    name: Name = ""
    at: Point
    """Any point of the patch. The port is the whole patch."""

    def __init__(self, /, **values: Any) -> None:
        if as_word(values.get("type")) not in _TYPES:
            raise InputError("type", f"should be one of {', '.join(_TYPES)} for a port")
        if values.get("density") is not None:
            raise InputError("density", "a port lets in the fluid's own; remove it")
        super().__init__(**values)

    def to_table(self) -> dict[str, Any]:
        return {"name": self.name, "at": list(self.at)} | super().to_table()


@dataclass(frozen=True, eq=False)
class Opening:
    """A port in its place, as solvers see it. It answers the same questions as a `Face`.

    With a given pressure or flow rate, the fluid crosses it along its normal.
    """

    condition: Port
    patch: Patch
    """The wet patch."""
    host: int | str
    """The number of the body, or the name of the box's face, that it opens."""
    sheet: Patch
    """The body's own flat face, whatever else covers a part of that; on the box, the patch."""
    is_walled: bool = False
    """Whether the fluid sticks to a still wall all round its rim."""

    @property
    def name(self) -> str:
        return self.condition.name

    @property
    def key(self) -> str:
        """In the JSON, and among the faces that a solver hands over."""
        return f"ports.{self.name}"

    @property
    def normal(self) -> Array:
        """Out of the fluid."""
        return self.patch.normal

    @property
    def is_open(self) -> bool:
        return self.condition.type != "velocity"

    @property
    def grips(self) -> bool:
        return not self.is_open

    @property
    def has_pressure(self) -> bool:
        return self.condition.type == "outflow"

    @property
    def flow_rate(self) -> float | None:
        return self.condition.flow_rate

    def given_velocity(self, points: Array, time: float = 0.0) -> Array:
        if self.condition.value is None:
            return np.zeros_like(points)
        return evaluate(self.condition.value, points, time)

    def velocity(self, points: Array, time: float = 0.0) -> Array:
        """The given one. A jump at the rim would take an infinite pressure, and is rounded off."""
        given = self.given_velocity(points, time)
        if not self.is_rounded:
            return given
        rule, flows = self._rule, self._outflows(time)
        is_net = abs(flows.sum()) > abs(flows).sum() / 2  # it then keeps its flow rate
        gain = flows.sum() / (flows @ self._rounding(rule.points)) if is_net else 1.0
        return gain * self._rounding(points)[:, None] * given

    @cached_property
    def is_rounded(self) -> bool:
        if self.is_open or not self.is_walled:
            return False
        places = self.patch.plane.points(self.patch.rim.mean(axis=1)), self.patch.samples
        times = _ANY_TIMES if depends_on_time(self.condition.value or 0.0) else [0.0]
        sizes = ([norm(self.given_velocity(at, t)).max() for at in places] for t in times)
        return any(at_rim > _JUMP * within for at_rim, within in sizes)

    def _rounding(self, points: Array) -> Array:
        return 1 - (1 - self.patch.inset(points) / (ROUNDING * self.patch.width)).clip(0, 1) ** 3

    @cached_property
    def _rule(self) -> Rule:
        return self.patch.rule(40)

    def _outflows(self, time: float) -> Array:
        return self._rule.weights * (self.given_velocity(self._rule.points, time) @ self.normal)

    def mean_outflow(self, time: float = 0.0) -> float:
        """The given velocity's mean along the normal."""
        return float(self._outflows(time).sum() / self._rule.weights.sum())

    def image(self, mirror: Mirror, others: tuple["Opening", ...]) -> "Opening | None":
        """The one that lies where the mirror shows this."""
        point = mirror.reflect(self.patch.middle[None])
        return next((o for o in others if o.patch.holds(point, 1e-2 * o.patch.width)[0]), None)

    def share(self, mirrors: tuple[Mirror, ...]) -> float:
        """The part of it that lies on the upper side of all these mirrors."""
        shares = [
            0.5 if self.image(m, (self,)) else self.patch.middle[m.axis] > m.position
            for m in mirrors
        ]
        return float(np.prod(shares))
