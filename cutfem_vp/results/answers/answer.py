"""An answer: a value, the scale of its error, and its derivative."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.results.answers.gauge import Gauge


@dataclass(frozen=True, eq=False)
class Answer:
    name: str
    values: Array
    """Vectors of one kind, one a row. Its error is that of the row that errs most."""
    scale: float
    """What its error is relative to."""
    gauge: Callable[[Array], Gauge]
    """The derivative of the values' sum with these weights."""
    keys: Mapping[str, float] = field(default_factory=dict)
    """The keys of the JSON that it covers, and what a unit of its error is in each."""
    accuracy: float | None = None
    """Its own, in the place of the job's. If that is infinite, it is only estimated."""
    doubt: float = 0.0
    """An error that is known, and that is not the solver's."""
    corner: Array | None = None
    """Where a maximum lies, if that is at a corner, where it may have no limit."""
    needs_stress: bool = False
    """Whether it is an output of the stress or the pressure."""

    def distance(self, other: "Answer") -> float:
        """Between the same answer of two results."""
        return float(norm(self.values - other.values).max())

    def relative(self, error: float) -> float:
        return float(error and error / max(self.scale, np.finfo(float).tiny))


def size_or_scale(size: float, usual: float, vanishing: float = 1e-3) -> float:
    """An answer's own size; or if it vanishes beside the usual size of its kind, that."""
    return float(size if size >= vanishing * usual else usual)
