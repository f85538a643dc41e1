"""How far two runs differ over their whole histories.

They are compared at the coarser run's times. An answer is judged against its size then, or against
its root mean square over the run if that is more. Left out are the moments in which a flow may be
singular: just after the start or a jump in a drive, and around a jump of the answer itself, as
when a body is freed or a fluid stops.
"""

from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.march.records import Trace
from cutfem_vp.results.measures.histories import are_near_jumps, interpolated

_LATELY = 0.25
"""The part of the run whose changes bear on the last values, which may agree by chance."""


@dataclass(frozen=True)
class Changes:
    relative: dict[str, float]
    """The greatest over the run, by the answers' names."""
    last: dict[str, float]
    """Towards the end, by the keys of the JSON, and in their units."""
    scales: dict[str, float]
    """What the answers are judged against at the end."""


def _at(times: Array, trace: Trace, key: str) -> Array:
    return interpolated(times, np.array(trace.times), trace.series(key))


def changes(fine: Trace, coarse: Trace, fresh: list[float], settling: float) -> Changes:
    """`fresh` are the times of the start and of the drives' jumps, which take `settling` each."""
    own, theirs = np.array(fine.times), np.array(coarse.times)
    end = min(own[-1], theirs[-1])
    times = np.append(theirs[(theirs < end) & (theirs >= own[0])], end)
    since = times[:, None] - fresh
    is_settled = ~((since > 0) & (since < settling)).any(axis=1)
    is_late = times >= end - _LATELY * (end - own[0])

    def gaps(key: str) -> Array:
        return np.nan_to_num(abs(_at(times, fine, key) - _at(times, coarse, key)))

    found = Changes({}, {}, {})
    for name, answer in fine.answers.items():
        sizes = np.nan_to_num(_at(times, fine, f"size of {name}"))
        weights = np.diff(times, prepend=own[0]) * is_settled * (sizes > 0)
        usual = max(np.sqrt(weights @ sizes**2 / (weights.sum() or 1.0)), answer["least"], 1e-300)
        errors, counts = np.zeros(len(times)), is_settled.copy()
        for key, factor in answer["keys"].items():
            errors = np.maximum(errors, gaps(key) / factor)
            counts &= ~are_near_jumps(times, own, fine.series(key), usual * factor)
        scales = np.maximum(sizes, usual)
        counts[-1] |= not counts.any()
        found.relative[name], found.scales[name] = (
            float((errors / scales)[counts].max()),
            scales[-1],
        )
        lately = max(errors[counts & is_late].max(initial=0.0), errors[-1])
        for key, factor in answer["keys"].items():
            found.last[key] = min(float(lately * factor), found.last.get(key, np.inf))
    for key in fine.numbers[-1].keys() - found.last.keys():
        found.last[key] = float(gaps(key)[is_late].max())
    return found
