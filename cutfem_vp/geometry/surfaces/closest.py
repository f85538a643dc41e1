"""The closest point of many triangles, from a tree of oriented bounding boxes.

Neighbouring points walk the tree together, as a packet, so that each box and each triangle is
tested against all of them in one vectorized loop (as rays are by Wald, Slusallek, Benthin and
Wagner).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numba
import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.jit.kernel import AS_PART, as_kernel

PACKET = 64
"""The most points in a packet."""
SPREAD = 0.06
"""How far a packet's points may be from its first along an axis, for a surface of size one."""
LEAF = 4
"""The most triangles in a leaf."""
FACE = 6
"""Of a triangle's features, 0 to 2 are its corners, 3 to 5 the edges from them, and 6 its face."""

_ORIGIN, _FRAME, _SIZES = 0, 3, 12
"""Where the row of a box or a triangle holds a point, three unit vectors, and its sizes in them."""
_X, _Y, _Z, _BEST, _WHICH = range(0, 5 * PACKET, PACKET)
"""Where a packet holds its points, their least squared distances, and the triangles at those."""

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "nsz"}}
_inlined = numba.njit(forceinline=True, **_OPTIONS | AS_PART)


class Tree(NamedTuple):
    """A balanced binary tree, in which the children of node i are 2 i and 2 i + 1."""

    boxes: Array
    """A row for each node, whose sizes are half its widths."""
    triangles: Array
    """A row for each in the order of the leaves, with each edge's start, direction and length."""
    normals: Array
    """The outward normal of each feature of each triangle, or zero where it is in doubt."""


def arranged(vertices: Array, faces: Array) -> Array:
    """The faces in the order of the leaves, each starting with its longest edge."""
    corners = vertices[faces]
    longest = norm(np.roll(corners, -1, axis=1) - corners).argmax(axis=1)
    faces = np.take_along_axis(faces, (longest[:, None] + np.arange(3)) % 3, axis=1)
    centers, order = corners.mean(axis=1), np.arange(len(faces))
    for level in range(_depth(len(faces))):  # halve each node across its longest side
        starts, placed = _starts(len(faces), level), centers[order]
        widths = np.maximum.reduceat(placed, starts) - np.minimum.reduceat(placed, starts)
        node = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(faces)))
        order = order[np.lexsort((placed[np.arange(len(node)), widths.argmax(axis=1)[node]], node))]
    return faces[order]


def build_tree(corners: Array, normals: Array) -> Tree:
    """The tree of triangles that are already `arranged`."""
    arms = corners - corners[:, :1]
    along = _unit(arms[:, 1])
    up = _unit(np.cross(along, arms[:, 2]))
    across = _unit(np.cross(up, along))
    frames = np.stack([along, across, np.cross(along, across)], axis=1)
    flat = arms @ frames[:, :2].swapaxes(1, 2)
    sides = np.roll(flat, -1, axis=1) - flat
    edges = np.concatenate([flat, _unit(sides), norm(sides)[..., None]], axis=-1)
    rows = np.hstack([corners[:, 0], frames.reshape(-1, 9), edges.reshape(-1, 15)])
    boxes = list(_boxes(np.ascontiguousarray(corners.T)))
    nodes = np.concatenate([boxes[0], *boxes])  # the root is node 1
    return Tree(*map(np.ascontiguousarray, (nodes, rows, normals.astype(np.float32))))


def _boxes(x: Array) -> Iterator[Array]:
    """Each level's boxes around triangles `x[axis, corner, triangle]`.

    A box lies along the principal axes of its corners, or along x, y and z if that is tighter.
    """
    count = x.shape[-1]
    firsts, seconds = x.mean(axis=1), np.einsum("ict,jct->ijt", x, x) / 3
    for level in range(_depth(count) + 1):
        starts = _starts(count, level)
        counts = np.diff(starts, append=count)
        means, squares = (np.add.reduceat(m, starts, axis=-1) / counts for m in (firsts, seconds))
        principal = np.linalg.eigh((squares - means * means[:, None]).T)[1].swapaxes(1, 2)
        turned = np.einsum("ijt,jct->ict", principal.transpose(1, 2, 0).repeat(counts, axis=-1), x)
        rows, areas = [], []
        for frames, y in (principal, turned), (np.broadcast_to(np.eye(3), principal.shape), x):
            lower = np.minimum.reduceat(y.min(axis=1), starts, axis=-1).T
            upper = np.maximum.reduceat(y.max(axis=1), starts, axis=-1).T
            centers, halves = (
                np.einsum("ni,nij->nj", lower + upper, frames) / 2,
                (upper - lower) / 2,
            )
            rows.append(np.hstack([centers, frames.reshape(-1, 9), halves]))
            areas.append(np.sum(halves * np.roll(halves, 1, axis=1), axis=1, keepdims=True))
        yield np.where(areas[0] < areas[1], rows[0], rows[1])


def _depth(count: int) -> int:
    return ((count - 1) // LEAF).bit_length()


def _starts(count: int, level: int) -> Array:
    return count * np.arange(1 << level) >> level


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(norm(vectors), 1e-300)[..., None]


@_inlined
def _in_frame(row: Array, x: float, y: float, z: float) -> tuple[float, float, float]:
    x, y, z = x - row[_ORIGIN], y - row[_ORIGIN + 1], z - row[_ORIGIN + 2]
    return (
        x * row[_FRAME] + y * row[_FRAME + 1] + z * row[_FRAME + 2],
        x * row[_FRAME + 3] + y * row[_FRAME + 4] + z * row[_FRAME + 5],
        x * row[_FRAME + 6] + y * row[_FRAME + 7] + z * row[_FRAME + 8],
    )


@_inlined
def _offset(row: Array, x: float, y: float, z: float) -> tuple[float, float, float, int]:
    """From a triangle's closest point to (x, y, z), in its frame, and that point's feature."""
    u, v, height = _in_frame(row, x, y, z)
    least, off_u, off_v, feature, is_over = np.inf, 0.0, 0.0, FACE, True
    for edge in range(3):
        at = _SIZES + 5 * edge
        du, dv = u - row[at], v - row[at + 1]
        cosine, sine, length = row[at + 2], row[at + 3], row[at + 4]
        is_over &= dv * cosine >= du * sine
        along = min(max(du * cosine + dv * sine, 0.0), length)
        du, dv = du - along * cosine, dv - along * sine
        if du * du + dv * dv < least:
            least, off_u, off_v = du * du + dv * dv, du, dv
            feature = edge if along == 0 else (edge + 1) % 3 if along == length else edge + 3
    return (0.0, 0.0, height, FACE) if is_over else (off_u, off_v, height, feature)


@_inlined
def _try_triangle(triangles: Array, index: int, packet: Array, count: int) -> None:
    row = triangles[index]
    for i in range(count):
        u, v, height, _ = _offset(row, packet[_X + i], packet[_Y + i], packet[_Z + i])
        square, best, which = u * u + v * v + height * height, packet[_BEST + i], packet[_WHICH + i]
        packet[_WHICH + i] = index if square < best else which
        packet[_BEST + i] = min(square, best)


@_inlined
def _gap(box: Array, x: float, y: float, z: float) -> float:
    """The squared distance from a box."""
    x, y, z = _in_frame(box, x, y, z)
    x = max(abs(x) - box[_SIZES], 0.0)
    y = max(abs(y) - box[_SIZES + 1], 0.0)
    z = max(abs(z) - box[_SIZES + 2], 0.0)
    return x * x + y * y + z * z


@_inlined
def _search(boxes: Array, triangles: Array, packet: Array, count: int, stack: Array) -> None:
    """Visit every box that is nearer to one of the points than its best triangle so far."""
    leaves, stack[0], top = len(boxes) // 2, 1, 1
    x, y, z = packet[_X + count // 2], packet[_Y + count // 2], packet[_Z + count // 2]
    while top:
        top -= 1
        node, nearer = stack[top], 0
        box = boxes[node]
        for i in range(count):
            nearer += _gap(box, packet[_X + i], packet[_Y + i], packet[_Z + i]) < packet[_BEST + i]
        if nearer and node >= leaves:
            first = len(triangles) * (node - leaves)
            for index in range(first // leaves, (first + len(triangles)) // leaves):
                _try_triangle(triangles, index, packet, count)
        elif nearer:
            child = 2 * node + (_gap(boxes[2 * node + 1], x, y, z) < _gap(boxes[2 * node], x, y, z))
            stack[top], stack[top + 1] = child ^ 1, child
            top += 2


@_inlined
def _gather(x: Array, start: int, packet: Array) -> int:
    """Fill the packet with the run of neighbours from `start`, and count them."""
    count = 0
    for i in range(start, min(start + PACKET, x.shape[1])):
        steps = abs(x[0, i] - x[0, start]), abs(x[1, i] - x[1, start]), abs(x[2, i] - x[2, start])
        if max(steps) > SPREAD:
            break
        packet[_X + count], packet[_Y + count], packet[_Z + count] = x[0, i], x[1, i], x[2, i]
        packet[_BEST + count], packet[_WHICH + count] = np.inf, 0
        count += 1
    return count


@as_kernel(nogil=True, **_OPTIONS)
def closest(boxes: Array, triangles: Array, normals: Array, x: Array) -> tuple[Array, Array]:
    """The jet of the signed distance at columns of points, and where its sign is in doubt.

    A point in doubt is given as outside.
    """
    jet, in_doubt = np.empty((4, x.shape[1])), np.empty(x.shape[1], np.bool_)
    packet, stack = np.empty(5 * PACKET), np.empty(64, np.int64)
    start = 0
    while start < x.shape[1]:
        count = _gather(x, start, packet)
        _search(boxes, triangles, packet, count, stack)
        for i in range(start, start + count):
            index = int(packet[_WHICH + i - start])
            row = triangles[index]
            u, v, height, feature = _offset(row, x[0, i], x[1, i], x[2, i])
            distance = np.sqrt(u * u + v * v + height * height)
            if distance < 1e-12:  # on the surface, where the offset is round-off
                u, v, height, feature = 0.0, 0.0, -1.0 if height < 0 else 1.0, FACE
            scale, cosine = 1.0 if distance < 1e-12 else 1 / distance, 0.0
            for axis in range(3):
                at = _FRAME + axis
                jet[1 + axis, i] = scale * (u * row[at] + v * row[at + 3] + height * row[at + 6])
                cosine += jet[1 + axis, i] * normals[index, feature, axis]
            jet[0, i], in_doubt[i] = distance, abs(cosine) < 0.05
            for entry in range(4):
                jet[entry, i] *= -1.0 if cosine <= -0.05 else 1.0
        start += count
    return jet, in_doubt
