"""Unions, intersections and differences of shapes."""

from functools import reduce
from typing import Any

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError
from cutfem_vp.geometry.shape import AnyShape, Bounds, Entities, Shape


class _Combination(Shape):
    parts: tuple[AnyShape, ...]

    def model_post_init(self, context: object) -> None:
        if not self.parts:
            raise InputError("parts", "is empty; list the shapes to combine")
        if len({part.dimension for part in self.parts}) > 1:
            raise InputError("parts", "mixes 2D and 3D shapes; give all the same dimension")
        super().model_post_init(context)

    def _enclose(self, lowers: Array, uppers: Array) -> Bounds:
        """The bounds of the whole, from those of its parts."""
        raise NotImplementedError

    def _operation(self, occ: Any) -> Any:
        raise NotImplementedError

    def _bounds(self) -> Bounds:
        return self._moved_bounds(np.eye(self.dimension), np.zeros(self.dimension))

    def _moved_bounds(self, matrix: Array, shift: Array) -> Bounds:
        bounds = []
        for part in self.parts:
            own_matrix, own_shift = part._motion()
            bounds.append(part._moved_bounds(matrix @ own_matrix, matrix @ own_shift + shift))
        return self._enclose(*np.swapaxes(bounds, 0, 1))

    def _middle(self) -> Array:
        lower, upper = self._bounds()
        if len(self.parts) == 1 or not np.isfinite([lower, upper]).all():
            return self.parts[0].middle
        return (lower + upper) / 2

    @property
    def dimension(self) -> int:
        return self.parts[0].dimension

    def _solid(self, occ: Any, reach: float) -> Entities:
        solids = [part.solid(occ, reach) for part in self.parts]
        return reduce(lambda whole, part: self._operation(occ)(whole, part)[0], solids)


class Union(_Combination):
    kind = "union"

    def _distance(self, points: Array) -> Array:
        return reduce(np.minimum, (part.distance(points) for part in self.parts))

    def _enclose(self, lowers: Array, uppers: Array) -> Bounds:
        return lowers.min(axis=0), uppers.max(axis=0)

    def _operation(self, occ: Any) -> Any:
        return occ.fuse

    @property
    def size(self) -> float:
        return max(part.size for part in self.parts)


class Intersection(_Combination):
    kind = "intersection"

    def _distance(self, points: Array) -> Array:
        return reduce(np.maximum, (part.distance(points) for part in self.parts))

    def _enclose(self, lowers: Array, uppers: Array) -> Bounds:
        return lowers.max(axis=0), uppers.min(axis=0)

    def _operation(self, occ: Any) -> Any:
        return occ.intersect

    def model_post_init(self, context: object) -> None:
        super().model_post_init(context)
        if super().size <= 0:
            raise InputError("parts", "do not overlap, so nothing is left; move them together")

    @property
    def size(self) -> float:
        return min(super().size, *(part.size for part in self.parts))


class Difference(_Combination):
    """The first part without the others."""

    kind = "difference"

    def _distance(self, points: Array) -> Array:
        whole, *holes = self.parts
        return reduce(
            np.maximum, (-hole.distance(points) for hole in holes), whole.distance(points)
        )

    def _enclose(self, lowers: Array, uppers: Array) -> Bounds:
        return lowers[0], uppers[0]

    def _operation(self, occ: Any) -> Any:
        return occ.cut

    @property
    def size(self) -> float:
        return self.parts[0].size
