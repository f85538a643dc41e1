"""Unions, intersections and differences of shapes."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError
from cutfem_vp.geometry.distances import DistanceField, Jet, corner, greatest, least
from cutfem_vp.geometry.flats import Distance, Extent, Flat, both, parallel
from cutfem_vp.geometry.shape import AnyShape, Bounds, Entities, Shape

MAX_NESTING = 12


class _Combination(Shape):
    parts: tuple[AnyShape, ...]

    def model_post_init(self, context: object) -> None:
        if not self.parts:
            raise InputError("parts", "is empty; list the shapes to combine")
        if len({part.dimension for part in self.parts}) > 1:
            raise InputError("parts", "mixes 2D and 3D shapes; give all the same dimension")
        if self._nesting > MAX_NESTING:
            raise InputError("parts", f"may be nested {MAX_NESTING} deep; list them side by side")
        super().model_post_init(context)

    @cached_property
    def _nesting(self) -> int:
        return 1 + max(getattr(part, "_nesting", 0) for part in self.parts)

    def _enclose(self, lowers: Array, uppers: Array) -> Bounds:
        """The bounds of the whole, from those of its parts."""
        raise NotImplementedError

    def _operation(self, occ: Any) -> Any:
        raise NotImplementedError

    def _moved_bounds(self, matrix: Array, shift: Array) -> Bounds:
        bounds = []
        for part in self.parts:
            own_matrix, own_shift = part._motion
            bounds.append(part._moved_bounds(matrix @ own_matrix, matrix @ own_shift + shift))
        return self._enclose(*np.swapaxes(bounds, 0, 1))

    def _middle(self) -> Array:
        lower, upper = self._bounds()
        if len(self.parts) == 1 or not np.isfinite([lower, upper]).all():
            return self.parts[0].middle
        return (lower + upper) / 2

    def _flats(self) -> list[Flat]:
        return [flat for part in self.parts for flat in part.flats()]

    def _content(self) -> dict[str, Any]:
        return self.to_table() | {"parts": [part.fingerprint for part in self.parts]}

    def pieces(self) -> Iterator[Shape]:
        for part in self.parts:
            yield from part.pieces()

    @property
    def dimension(self) -> int:
        return self.parts[0].dimension

    def _solid(self, occ: Any, reach: float, unit: float) -> Entities:
        whole, *others = (part.solid(occ, reach, unit) for part in self.parts)
        for other in others:
            if whole and other:
                whole = self._operation(occ)(whole, other)[0]
        return whole


class Union(_Combination):
    kind = "union"

    def _distance_in(self, region: Extent) -> Distance:
        return union_distance(self.parts, [region] * len(self.parts))

    def _enclose(self, lowers: Array, uppers: Array) -> Bounds:
        return lowers.min(axis=0), uppers.max(axis=0)

    def _operation(self, occ: Any) -> Any:
        return occ.fuse

    @property
    def size(self) -> float:
        return max(part.size for part in self.parts)


class Intersection(_Combination):
    kind = "intersection"

    def _distance_in(self, region: Extent) -> Distance:
        return greatest([part.distance_in(region) for part in self.parts])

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

    def _distance_in(self, region: Extent) -> Distance:
        whole, *holes = self.parts
        solid = whole.distance_in(region)
        if not holes:
            return solid
        # A hole matters only within the parts that it meets, and opens where it ends flush.
        blocks = whole.parts if isinstance(whole, Union) and not whole._is_moved else (whole,)
        regions = [both(region, _extent_of(blocks, hole)) for hole in holes]
        return greatest([solid, -union_distance(holes, regions)])

    def _enclose(self, lowers: Array, uppers: Array) -> Bounds:
        return lowers[0], uppers[0]

    def _operation(self, occ: Any) -> Any:
        return occ.cut

    def _flats(self) -> list[Flat]:
        return self.parts[0].flats()

    @property
    def size(self) -> float:
        return self.parts[0].size


def _extent_of(blocks: Sequence[Shape], hole: Shape) -> Extent:
    """The extent of those blocks that the hole, drawn out along the direction asked, can meet."""

    def extent(normal: Array) -> float:
        across = np.linalg.svd(normal[None])[2][1:]
        sides = [*across, *-across]
        met = [b for b in blocks if all(b.extent(s) + hole.extent(-s) > 0 for s in sides)]
        return max(block.extent(normal) for block in met or blocks)

    return extent


def union_distance(parts: Sequence[Shape], regions: Sequence[Extent]) -> DistanceField:
    """The least distance, with no membrane where two parts meet face to face."""
    distances = [part.distance_in(region) for part, region in zip(parts, regions, strict=True)]
    for joint in _joints(parts):
        opened = [parts[i].distance_in(both(regions[i], flat.behind)) for i, flat in joint]
        distances += [
            _up_to(flat, *opened[::way]) for (_, flat), way in zip(joint, (1, -1), strict=True)
        ]
    return least(distances)


def _up_to(face: Flat, own: DistanceField, other: DistanceField) -> DistanceField:
    """The depth in a part, of whose face only what the other part leaves bare is a wall.

    Both fields have their faces opened. Where the two sections match, the depth stays smooth.
    """

    def jet(x: Array, gradient: bool) -> Jet:
        normal, behind = face.normal[:, None], face.offset - face.normal @ x
        inner, cover = own.jet(x, gradient), other.jet(x + normal * behind, gradient)
        across = np.minimum(cover[0], 0)
        bare = np.where(behind > 0, -np.hypot(behind, across), across - behind)
        rim = corner(np.array([inner[0], bare]), gradient)
        if not gradient:
            return rim
        along = (cover[1:] - normal * (face.normal @ cover[1:])) * (across < 0)
        inward = (across * along - behind * normal) / np.where(behind > 0, bare, 1.0)
        slope = rim[1] * inner[1:] + rim[2] * np.where(behind > 0, inward, along + normal)
        return np.vstack([rim[:1], slope])

    return DistanceField(jet, own.is_lipschitz and other.is_lipschitz)


def _joints(parts: Sequence[Shape]) -> Iterator[tuple[tuple[int, Flat], tuple[int, Flat]]]:
    """Opposed faces of two parts that touch, or overlap by little."""
    faced = [(i, flats, p.bounds()) for i, p in enumerate(parts) if (flats := p.flats())]
    for (i, flats, (low, high)), (j, others, (other_low, other_high)) in combinations(faced, 2):
        gap = np.max(np.maximum(low - other_high, other_low - high))
        if gap > flats[0].slack + others[0].slack:
            continue
        little = min(parts[i].size, parts[j].size) / 2
        for flat, other in product(flats, others):
            overlap = flat.offset + other.offset
            if -flat.slack - other.slack <= overlap < little and parallel(
                flat.normal, -other.normal
            ):
                yield (i, flat), (j, other)
