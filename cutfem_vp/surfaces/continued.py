"""A flow continued past its walls and surfaces, where the liquid is about to be."""

from dataclasses import dataclass

import numpy as np
import scipy

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.case import Case
from cutfem_vp.results.flow import DerivedFlow, Sample

_ROUNDS = 5
"""Once is exact beside one smooth wall. A corner takes a move for each of its sides, or more."""


@dataclass(frozen=True, eq=False)
class Continued(DerivedFlow):
    """By its value and slope at the nearest point that lies `depth` within the liquid."""

    case: Case
    depth: float
    reach: float
    """From further away, only so much of the slope counts."""

    def sample(self, points: Array) -> Sample:
        case, widths = self.case, self.case.upper - self.case.lower
        points = np.where(case.periodic, case.lower + (points - case.lower) % widths, points)
        feet = points.clip(case.lower, case.upper)
        found = self.source.sample(feet)
        missing = np.flatnonzero(~np.isfinite(found.pressure))
        for wall in case.walls * _ROUNDS if len(missing) else ():
            distance, normals = wall.distance_and_gradient(feet[missing])
            lack = (self.depth * (1 if wall.body.gas else 1e-3) - distance).clip(0)
            feet[missing] = (feet[missing] + lack[:, None] * normals).clip(case.lower, case.upper)
        found.fill(missing, self.source.sample(feet[missing]))
        arms = points - feet
        arms *= np.minimum(1, self.reach / norm(arms).clip(1e-300))[:, None]
        found.velocity[:] += np.einsum("pij,pj->pi", found.gradient, arms)
        is_known = np.isfinite(found.pressure)
        if is_known.any() and not is_known.all():  # in a film that is thinner than the depth
            nearest = scipy.spatial.KDTree(points[is_known]).query(points[~is_known])[1]
            for values in found.velocity, found.gradient, found.pressure:
                values[~is_known] = values[is_known][nearest]
        return Sample(*map(np.nan_to_num, (found.velocity, found.gradient, found.pressure)))
