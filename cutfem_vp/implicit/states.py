"""Flows that no step finds: the initial one, and the one of a checkpoint."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.march.stepper import Saved
from cutfem_vp.results.flow import DerivedFlow, Sample
from cutfem_vp.results.loads import BodyResult, FaceResult
from cutfem_vp.results.result import Result

_TABLES = {"bodies": BodyResult, "faces": FaceResult, "ports": FaceResult}


def numbers_of(result: Result) -> Saved:
    """Those that a flow alone does not give back, since they hold its acceleration."""
    tables = {key: {n: asdict(each) for n, each in getattr(result, key).items()} for key in _TABLES}
    return tables | {"at_rest": result.at_rest, "pressure_gradient": result.pressure_gradient}


def from_numbers(saved: Saved) -> dict[str, Any]:
    def arrays(table: Saved) -> Saved:
        return {k: np.array(v) if isinstance(v, list) else v for k, v in table.items()}

    tables = {
        key: {name: kind(**arrays(each)) for name, each in saved[key].items()}
        for key, kind in _TABLES.items()
    }
    return arrays(saved) | tables | {"balances": None}


@dataclass(frozen=True, eq=False)
class StillFlow(DerivedFlow):
    """A fluid that is yet to move, under the pressure that it has an instant later."""

    def sample(self, points: Array) -> Sample:
        later = self.source.sample(points)
        stress = None if later.stress is None else 0 * later.stress
        return replace(
            later, velocity=0 * later.velocity, gradient=0 * later.gradient, stress=stress
        )
