"""Kernels do all that Numba's own functions do, though they are compiled another way."""

import json
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest

from cutfem_vp.eb.simd.kernels import kernel
from cutfem_vp.jit import signatures


class Pair(NamedTuple):
    values: np.ndarray
    scale: float


@kernel
def _tail_and_double(values, skipped=1):
    if skipped > len(values):
        raise ValueError("too few")
    return values[skipped:], 2 * values


def test_a_returned_view_keeps_its_array_alive():
    values = np.arange(4.0)
    count = sys.getrefcount(values)
    tail, double = _tail_and_double(values)
    assert sys.getrefcount(values) == count + 1
    assert tail.tolist() == [1, 2, 3] and double.tolist() == [0, 2, 4, 6]
    del tail
    assert sys.getrefcount(values) == count


def test_a_kernel_raises():
    with pytest.raises(ValueError, match="too few"):
        _tail_and_double(np.empty(0))


def test_a_function_of_the_users_own_can_call_a_kernel():
    own = numba.njit(lambda values: _tail_and_double(values, 2)[0][0])
    assert own(np.arange(4.0)) == 2


@pytest.mark.parametrize(
    "value",
    [
        (True, 1, 0.5, np.float32(1), np.uint8(1), None),
        (np.eye(3), np.eye(3, dtype=np.float32).T, np.eye(3, dtype=bool)[::2]),
        np.broadcast_to(1.0, (2, 2)),
        (Pair(np.eye(2), 0.5), (1, 2, 3), ()),
    ],
)
def test_argument_types_survive_being_written_down(value):
    kind = numba.typeof(value)
    assert signatures.parse(json.loads(json.dumps(signatures.describe(kind)))) == kind


PIECES = """
import numba, numpy as np
from cutfem_vp.eb.simd.kernels import kernel
from cutfem_vp.eb.simd.threads import spread_alternately

@spread_alternately
def count(piece, pieces, calls, seen):
    calls[piece] += pieces
    seen[piece] = calls[(piece + 1) % pieces]

@kernel
def count_from_a_kernel(threads, calls, seen):
    count(threads, calls, seen)

for team in 2, 1:
    numba.set_num_threads(team)
    for function in count, count_from_a_kernel:
        for threads, pieces in (1, 1), (2, 4), (3, 6):
            calls, seen = np.zeros((2, 7), int)
            function(threads, calls, seen)
            assert calls.tolist() == [pieces] * pieces + [0] * (7 - pieces), calls
            assert threads == 1 or seen[:pieces].tolist() == [0, pieces] * threads, seen
"""


@pytest.mark.parametrize("layer", ["default", "workqueue"])
def test_each_piece_is_done_once_and_the_even_ones_first(layer, mpiexec, tmp_path_factory):
    folder = tmp_path_factory.getbasetemp()
    (script := folder / "pieces.py").write_text(PIECES)
    settings = {"THREADING_LAYER": layer, "NUM_THREADS": "2", "CACHE_DIR": str(folder)}
    environment = mpiexec.environment() | {f"NUMBA_{k}": v for k, v in settings.items()}
    subprocess.run([sys.executable, script], env=environment, check=True, timeout=120)
