"""Spreading a kernel's loop over the cores, when there is enough work to be worth it."""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
import numpy as np

from cutfem_vp.eb.kernels import kernel, lane_helper, threaded_kernel

_WORTH_A_THREAD = 20_000


@lane_helper
def share_of(count: int, piece: int, pieces: int) -> tuple[int, int]:
    return count * piece // pieces, count * (piece + 1) // pieces


_work: Any = None
"""Stands for the kernel that a copy of `_run_pieces` runs."""


def _run_pieces(pieces: int, *arguments: Any) -> None:
    if pieces == 1:
        _work(0, 1, *arguments)
        return
    for piece in numba.prange(pieces):
        _work(np.intp(piece), pieces, *arguments)


def spread(function: Callable[..., None]) -> Callable[..., None]:
    """Turn `function(piece, pieces, *arguments)` into a threaded kernel of the arguments alone.

    They must be numbers and arrays. The largest array says how much work there is.
    """
    # Numba cannot cache a closure over a kernel, so each gets a runner with its own globals.
    names = function.__globals__ | {"_work": kernel(function), "numba": numba, "np": np}
    runner = FunctionType(_run_pieces.__code__, names)
    runner.__qualname__ = f"{function.__module__}.{function.__name__}"
    compiled = threaded_kernel(runner)

    def run(*arguments: Any) -> None:
        pieces = max(getattr(each, "size", 0) for each in arguments) // _WORTH_A_THREAD
        compiled(1 if pieces < 2 else min(pieces, numba.get_num_threads()), *arguments)

    return run
