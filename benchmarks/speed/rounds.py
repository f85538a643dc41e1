"""Rivals taking turns. A machine's speed drifts, so ratios are taken within a round."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

type Found = dict[str, Any]
"""What one run measured: its `seconds` at least."""


@dataclass(frozen=True)
class Plan:
    folder: Path
    rounds: int | None
    tiny: bool
    """Only try the sections out, on the coarsest grids. Their figures then mean nothing."""
    baseline: str | None
    incflo: Path | None
    patience: float
    """The most seconds to wait for `dolfinx` to find its mesh."""

    def take_turns(self, rivals: Sequence[Callable[[], Found]]) -> list[list[Found]]:
        """[rival][round]. Five rounds, or three if the first takes over half a minute."""
        turns = [[rival() for rival in rivals]]
        usual = 5 if sum(found["seconds"] for found in turns[0]) < 30 else 3
        count = self.rounds or (1 if self.tiny else usual)
        turns += [[rival() for rival in rivals] for _ in range(count - 1)]
        return [list(each) for each in zip(*turns, strict=True)]


def middle(runs: list[Found], key: str = "seconds") -> float:
    return median(found[key] for found in runs)


def seconds(runs: list[Found]) -> str:
    return f"{middle(runs):.3g} s"


def ratios(slow: list[Found], fast: list[Found], key: str = "seconds") -> list[float]:
    """Of the times per solve, in each round."""
    times = [[found[key] / found.get("copies", 1) for found in each] for each in (slow, fast)]
    return [one / other for one, other in zip(*times, strict=True)]


def with_range(values: list[float]) -> str:
    return f"{median(values):.3g} ({min(values):.3g} to {max(values):.3g})"


def at_least(target: float, values: list[float]) -> str:
    return f"{target:g}: {'met' if median(values) >= target else 'MISSED'}"


def under(target: float, values: list[float]) -> str:
    return f"under {target:g}: {'met' if median(values) < target else 'MISSED'}"
