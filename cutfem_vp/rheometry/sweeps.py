"""Which steps are flow sweeps, and the ramps of a log that runs on from hold to hold."""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cutfem_vp.rheometry.headings import plain_words
from cutfem_vp.rheometry.steps import Step

NARROW = 1.02
"""The least ratio of the rates' quartiles in a flow curve. A sweep among other steps needs more."""
SHORTEST_HOLD = 5

_NO_SWEEP = re.compile(
    r"\b(?:pre ?shear|hold|rest|creep|relaxation|growth|oscillat\w+|amplitude|frequency|laos"
    r"|(?:time|temperature) (?:sweep|ramp))\b"
)


def forward(step: Step) -> Step:
    """A sweep may have been run backwards, with both signs negative."""
    backward = np.mean((step.rate < 0) & (step.stress < 0)) > 0.9 if len(step.rate) else False
    return replace(step, rate=-step.rate, stress=-step.stress) if backward else step


def is_sweep(step: Step, spread: float = 1.2) -> bool:
    return not says_otherwise(step) and rises(step, spread)


def says_otherwise(step: Step) -> bool:
    """Whether its name or its columns make it another kind of step than a sweep."""
    own = plain_words(step.name.removeprefix(f"{step.specimen}: "))
    if step.oscillates or step.part not in ("", "ramp"):
        return True
    return bool(_NO_SWEEP.search(own)) and not re.search(r"flow (?:sweep|curve|ramp)", own)


def rises(step: Step, spread: float = NARROW) -> bool:
    """Unlike a hold, a rest or a creep test, a sweep has a stress that rises with its rate."""
    step = forward(step)
    good = step.only((step.rate > 0) & (step.stress > 0))
    count = len(good.rate)
    if step.oscillates or count < max(2 if step.is_dial else 3, len(step.rate) / 2):
        return False
    low, high = np.quantile(good.rate, [0.25, 0.75])
    if high < spread * low or good.stress.max() < 1.02 * good.stress.min():
        return False
    shifts = good.rate.argsort().argsort() - good.stress.argsort().argsort()
    return bool(1 - 6 * np.mean(shifts**2.0) / (count**2 - 1) > 0.7)  # Spearman's coefficient


def cut_logs(steps: list[Step]) -> list[Step]:
    """Holds are cut out of sweeps. A sample that has no sweep is searched for ramps."""
    sweeps = set(filter(is_sweep, steps))
    swept = {step.sample for step in sweeps}
    return [
        part
        for step in steps
        for part in (_parts(step) if step in sweeps or step.sample not in swept else [step])
    ]


def _parts(step: Step) -> list[Step]:
    rate = forward(step).rate
    with np.errstate(all="ignore"):
        levels = np.log(np.where(rate > 0, rate, np.nan))
    jumps = np.flatnonzero(~(np.abs(np.diff(levels)) < 0.02)) + 1
    holds = {
        start: end
        for start, end in pairwise([0, *jumps, len(rate)])
        if end - start >= SHORTEST_HOLD and np.ptp(levels[start:end]) < 0.04
    }
    # Holds at many rates are a flow curve themselves, measured in stairs.
    if not holds or np.sum(np.diff(np.sort(levels[list(holds)])) > 0.1) > 1:
        return [step]
    parts, counts = [], Counter[str]()
    for start, end in pairwise(sorted({0, *holds, *holds.values(), len(rate)})):
        # A motor that comes up to a hold's rate does so by ever smaller steps.
        gains = np.diff(rate[start : end + 1])
        starts_up = end in holds and 0 < 4 * gains[-1] < gains[0]
        kind = "hold" if start in holds else "start-up" if starts_up else "ramp"
        counts[kind] += 1
        name = f"{step.name}, {kind} {counts[kind]}"
        parts.append(replace(step.only(np.arange(start, end)), name=name, part=kind))
    return parts if any(map(is_sweep, parts)) else [step]
