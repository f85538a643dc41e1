"""The search for a grid that fits in memory, given a solver's model of what a grid takes."""

from collections.abc import Callable
from math import floor, log10

from cutfem_vp.errors import InputError

type MemoryModel = Callable[[float], float]
"""The bytes that a solve needs, over all ranks, at a grid spacing."""

HEADROOM = 0.85
"""An advised grid takes this fraction of the free memory, which may shrink before the next run."""


def finest_that_fits(needed: MemoryModel, spacing: float, available: float) -> float | None:
    """The least spacing from `spacing` up, to within 2%, that fits. None if no grid does."""
    coarse, limit = spacing, 1e30 * spacing
    while needed(coarse) > available:
        if coarse > limit:
            return None
        spacing, coarse = coarse, 2 * coarse
    while coarse > 1.02 * spacing:
        middle = (spacing * coarse) ** 0.5
        spacing, coarse = (middle, coarse) if needed(middle) > available else (spacing, middle)
    return coarse


def check_memory(
    needed: MemoryModel, spacing: float, length: float, available: float, key: str = "n"
) -> None:
    """Refuse a grid that is too large, and advise an n, in cells per `length`, that fits."""
    if (size := needed(spacing)) <= available:
        return
    cure = "free some, or use more machines"
    if fitting := finest_that_fits(needed, spacing, HEADROOM * available):
        digit = 10.0 ** (floor(log10(length / fitting)) - 1)
        n = floor(length / fitting / digit) * digit
        cure = f"n = {n:g} (a spacing of {length / n:.3g}) would fit"
    problem = f"a spacing of {spacing:.3g} needs about {size / 1e9:.3g} GB"
    raise InputError(key, f"{problem}, and {available / 1e9:.3g} GB are free; {cure}")
