"""Gauges: the derivative of an answer, in terms that any solver can take up."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.symmetry import Mirror
from cutfem_vp.results.flow import Sample, fold
from cutfem_vp.results.loads import FaceResult

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


@dataclass(frozen=True, eq=False)
class Probes:
    """A rank's points, with the weight of each value there."""

    points: Array
    weights: Sample
    doubts: Array
    """What each point adds to the error because its stress is in dispute."""
    fronts: Array
    """What each adds per distance by which a yield surface near it is misplaced."""
    carried: Array | None = None
    """[point, field]: the weights of the carried fields."""

    def __rmul__(self, factor: float) -> "Probes":
        sample, size = self.weights, abs(factor)
        weights = Sample(
            factor * sample.velocity, factor * sample.gradient, factor * sample.pressure
        )
        carried = None if self.carried is None else factor * self.carried
        return Probes(self.points, weights, size * self.doubts, size * self.fronts, carried)

    def shared(self, comm: "Intracomm", mirrors: tuple[Mirror, ...]) -> "Probes":
        """Collective: those of all ranks, as a measure of the flow on the mirrors' upper side."""
        sample = self.weights
        parts = (
            self.points,
            self.doubts,
            self.fronts,
            sample.velocity,
            sample.gradient,
            sample.pressure,
        )
        points, doubts, fronts, *weights = (np.concatenate(comm.allgather(each)) for each in parts)
        points, reflect = fold(mirrors, points)
        return Probes(points, reflect(Sample(*weights)), doubts, fronts)


@dataclass(frozen=True, eq=False)
class Gauge:
    """A weighted sum of a result's numbers, by their dotted keys, and of its fields at points.

    The numbers are those that solvers find: the bodies' loads and motions, those of the faces,
    the ports and the fields, `pressure_gradient`, `yielded_volume` and `dissipation`. `velocity` is
    the whole field's root mean square error, relative to its size.
    """

    numbers: Mapping[str, float] = field(default_factory=dict)
    probes: tuple[Probes, ...] = ()

    def __rmul__(self, factor: float) -> "Gauge":
        numbers = {key: factor * weight for key, weight in self.numbers.items()}
        return Gauge(numbers, tuple(factor * each for each in self.probes))

    @classmethod
    def sum(cls, terms: Iterable[tuple[float, "Gauge"]]) -> "Gauge":
        """Of gauges, each with its factor."""
        numbers: Counter[str] = Counter()
        scaled = [float(factor) * gauge for factor, gauge in terms if factor]
        for gauge in scaled:
            numbers.update(gauge.numbers)
        return cls(numbers, tuple(each for gauge in scaled for each in gauge.probes))

    @property
    def is_volume(self) -> bool:
        """Whether it is the yielded volume's alone, which has no dual flow."""
        return not self.probes and self.numbers.keys() == {"yielded_volume"}

    @property
    def is_mean(self) -> bool:
        """Whether it is the estimate of a field's mean, for which the flow's changes must do."""
        return "estimate" in self.numbers

    def weight(self, key: str) -> float:
        return self.numbers.get(key, 0.0)

    def vector(self, key: str) -> Array:
        return np.array([self.weight(f"{key}.{axis}") for axis in range(3)])

    def on_bodies(self, case: Case, *kinds: str) -> Array:
        """[body, 6]: the weights of two kinds of vector, such as `force` and `torque`."""
        rows = [self.vector(f"bodies.{body.name}.{kind}") for body in case.bodies for kind in kinds]
        return np.reshape(rows, (-1, 6))

    def on_faces(
        self, parts: dict[str, FaceResult], unfold: Callable[..., dict[str, FaceResult]]
    ) -> dict[str, Array]:
        """The weights of the flow rate, the pressure and the force of the faces that were solved.

        `unfold` makes the whole box's faces from those, and is affine.
        """

        def key_of(name: str) -> str:
            return name if name.startswith("ports.") else f"faces.{name}"

        def measure(name: str, unit: Array) -> float:
            nothing = {key: _face(part, 0 * unit) for key, part in parts.items()}
            return sum(
                self.weight(f"{key_of(key)}.flow_rate") * face.flow_rate
                + self.weight(f"{key_of(key)}.pressure") * face.pressure
                + (
                    0.0
                    if face.force is None
                    else self.vector(f"faces.{key}.force")[: len(face.force)] @ face.force
                )
                for key, face in unfold(nothing | {name: _face(parts[name], unit)}).items()
            )

        if not any(key.startswith(("faces.", "ports.")) for key in self.numbers):
            return {}
        return {
            name: np.array([measure(name, unit) for unit in np.eye(5)]) - measure(name, np.zeros(5))
            for name in parts
        }


def _face(part: FaceResult, numbers: Array) -> FaceResult:
    force = None if part.force is None else numbers[2 : 2 + len(part.force)]
    return replace(part, flow_rate=numbers[0], pressure=numbers[1], force=force)
