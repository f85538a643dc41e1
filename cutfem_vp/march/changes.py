"""How far two runs differ over their whole histories.

They are compared at the coarser run's times. An answer is judged against its size then, or against
its root mean square over the run if that is more. Left out are the moments in which a flow may be
singular: just after the start or a jump in a drive, and around a jump of the answer itself, as
when a body is freed or a fluid stops.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from cutfem_vp.arrays import Array
from cutfem_vp.march.records import Trace

MOMENT = 0.02
"""The length of such a moment, at most, as a part of the run."""
_JUMP, _LONE = 0.1, 3.0
"""A jump changes an answer by this part in one step, and by so many times more than steps near."""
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
    """A trace's values at other times. NaN where it has none on either side."""
    values, own = trace.series(key), np.array(trace.times)
    is_known = np.isfinite(values) & (np.diff(own, append=np.inf) > 0)
    if is_known.sum() < 3:
        return np.interp(times, own, values)
    found = Akima1DInterpolator(own[is_known], values[is_known], method="makima")(times)
    return found + 0 * np.interp(times, own, values)


def _jumps(trace: Trace, key: str, scale: float) -> Array:
    """The times at which a number jumps."""
    steps = np.pad(abs(np.diff(np.nan_to_num(trace.series(key)))), 2)
    is_jump = steps[2:-2] > np.maximum(_JUMP * scale, _LONE * np.maximum(steps[:-4], steps[4:]))
    is_jump &= np.diff(trace.times) < MOMENT * np.ptp(trace.times)
    return np.array(trace.times[1:])[is_jump]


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
        jumps = np.concatenate([_jumps(fine, k, usual * f) for k, f in answer["keys"].items()])
        counts = is_settled & ~(abs(times[:, None] - jumps) < MOMENT * end).any(axis=1)
        errors = np.zeros(len(times))
        for key, factor in answer["keys"].items():
            errors = np.maximum(errors, gaps(key) / factor)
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
