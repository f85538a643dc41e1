"""Array types and the vector algebra that is the same in two and three dimensions."""

import hashlib
import json
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

type Array = NDArray[Any]

AXES = "xyz"


def norm(vectors: Array) -> Array:
    """Lengths along the last axis."""
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def unit(vectors: Array) -> Array:
    """Of length one along the last axis. A zero stays zero."""
    return vectors / norm(vectors)[..., None].clip(1e-300)


def in_space(vectors: ArrayLike) -> Array:
    """Plane vectors with a zero third component; spatial ones unchanged."""
    vectors = np.asarray(vectors, dtype=float)
    spatial = np.zeros((*vectors.shape[:-1], 3))
    spatial[..., : vectors.shape[-1]] = vectors
    return spatial


def cross(spin: ArrayLike, arms: Array) -> Array:
    """`spin` (three components) times `arms`, with as many components as `arms` has."""
    return np.cross(np.asarray(spin, dtype=float), in_space(arms))[..., : arms.shape[-1]]


def lattice(*coordinates: Array) -> Array:
    """Every combination of the coordinates as rows of points, the first axis varying fastest."""
    lines = [np.ravel(line) for line in coordinates]
    points = np.empty((*map(len, lines[::-1]), len(lines)), np.result_type(*lines))
    for axis, line in enumerate(lines):
        points[..., axis] = line.reshape(-1, *[1] * axis)
    return points.reshape(-1, len(lines))


def face_lattice(lower: Array, upper: Array, axis: int, position: float, count: int) -> Array:
    """Midpoints of a regular subdivision of the box's section at `position` along `axis`."""
    fractions = (np.arange(count) + 0.5) / count
    lines = [low + fractions * (high - low) for low, high in zip(lower, upper, strict=True)]
    lines[axis] = np.array([position])
    return lattice(*lines)


def row_numbers(rows: Array) -> Array:
    """For each row a number that only its equals share. `np.unique` takes many times longer."""
    order = np.lexsort(rows.T)
    numbers = np.zeros(len(rows), dtype=int)
    numbers[order[1:]] = np.any(np.diff(rows[order], axis=0), axis=1).cumsum()
    return numbers


def components(rows: Array, count: int) -> Array:
    """For each of so many items, a number shared by all that these rows of them join it to."""
    from scipy.sparse import coo_array, csgraph

    ends = rows[:, :-1].ravel(), rows[:, 1:].ravel()
    links = coo_array((np.ones(len(ends[0]), bool), ends), shape=(count, count))
    return csgraph.connected_components(links, directed=False)[1]


def even_boxes(lower: Array, upper: Array, count: int) -> tuple[Array, Array]:
    """The lower corners and the widths of the parts of a box, with `count` along each axis."""
    corners = lattice(*np.linspace(lower, upper, count, endpoint=False).T)
    return corners, np.tile((upper - lower) / count, (len(corners), 1))


def digest(content: Any) -> str:
    """A hash of tables, lists and arrays that is the same in every process."""

    def hashed(array: Array) -> list[Any]:
        values = np.ascontiguousarray(array + 0.0, dtype="<f8")  # adding zero unsigns -0.0
        return [values.shape, hashlib.sha256(values.tobytes()).hexdigest()]

    text = json.dumps(content, sort_keys=True, default=hashed)
    return hashlib.sha256(text.encode()).hexdigest()[:32]
