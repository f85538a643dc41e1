"""The flow curve of a file: its sweeps, picked out from the other steps, without bad points."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError
from cutfem_vp.rheometry.headings import plain_words
from cutfem_vp.rheometry.steps import SAME_TEMPERATURE, Step

SWEEPS_AGREE = 0.05
"""The relative difference in stress up to which two sweeps count as one curve."""

_NO_SWEEP = re.compile(
    r"\b(?:pre ?shear|hold|rest|creep|relaxation|growth|oscillat\w+|amplitude|frequency|laos"
    r"|(?:time|temperature) (?:sweep|ramp))\b"
)


@dataclass(frozen=True, eq=False)
class FlowCurve:
    sweeps: list[Step]
    others: list[str]
    """The names of the file's steps that are not used."""
    left_out: list[str]
    """Each point that cannot be right, with the reason."""
    warnings: list[str]

    @property
    def rate(self) -> Array:
        return np.concatenate([sweep.rate for sweep in self.sweeps])

    @property
    def stress(self) -> Array:
        return np.concatenate([sweep.stress for sweep in self.sweeps])

    @property
    def is_dial(self) -> bool:
        return self.sweeps[0].is_dial


def assemble(steps: list[Step], names: Sequence[str], rates: Sequence[float] | None) -> FlowCurve:
    """Of the steps with these names, or else of the file's flow sweeps."""
    steps = _named(steps)
    chosen = [each for name in names for each in _called(name, steps)] or _one_sample(steps)
    chosen = list(dict.fromkeys(chosen))
    if len({step.is_dial for step in chosen}) > 1:
        raise InputError("", f"mixes dial readings with stresses; {_choices(chosen)}")
    sweeps, left_out = [], []
    for step in map(_forward, chosen):
        faults = _faults(step)
        inside = np.full(len(faults), True)
        if rates is not None:
            inside = ~((step.rate < rates[0]) | (step.rate > rates[1]))
        where = f"{step.name}, " if len(steps) > 1 else ""
        left_out += [
            f"{where}line {line}: {fault}"
            for line, fault in zip(step.places[inside], faults[inside], strict=True)
            if fault
        ]
        sweeps += [step.only(inside & (faults == ""))]
    if not (sweeps := [sweep for sweep in sweeps if len(sweep.rate)]):
        among = " at the rates asked for" if rates is not None else ""
        raise InputError("", f"has no point with a positive rate and stress{among}")
    warnings = list(dict.fromkeys(note for step in chosen for note in step.assumptions))
    if left_out:
        more = f"; and {len(left_out) - 5} more" if len(left_out) > 5 else ""
        warnings.append(f"left out {'; '.join(left_out[:5])}{more}")
    others = [step.name for step in steps if step not in chosen]
    return FlowCurve(sweeps, others, left_out, warnings + _disagreement(sweeps))


def _named(steps: list[Step]) -> list[Step]:
    """Each under a name of its own."""
    names = [step.name or "table" for step in steps]
    if len({step.specimen for step in steps}) > 1:
        names = [
            f"{step.specimen}: {step.name}" if step.specimen else name
            for step, name in zip(steps, names, strict=True)
        ]
    totals, seen = Counter(names), Counter[str]()
    for index, name in enumerate(names):
        seen[name] += 1
        names[index] = f"{name} ({seen[name]})" if totals[name] > 1 else name
    return [replace(step, name=name) for step, name in zip(steps, names, strict=True)]


def _called(name: str, steps: list[Step]) -> list[Step]:
    """The step of that name, or the sweeps of one sample whose names hold those words."""
    words = plain_words(name)
    if exact := [step for step in steps if plain_words(step.name) == words]:
        return exact
    alike = [step for step in steps if f" {words} " in f" {plain_words(step.name)} "]
    if not alike:
        sweeps = [step for step in steps if _is_sweep(step)]
        raise InputError("", f"has no step '{name}'; {_choices(sweeps or steps)}")
    return _one_sample(alike)


def _one_sample(steps: list[Step]) -> list[Step]:
    sweeps = (
        steps if len(steps) == 1 and not steps[0].oscillates else list(filter(_is_sweep, steps))
    )
    if not sweeps:
        problem = "has no flow sweep, in which the stress rises with the rate"
        raise InputError("", f"{problem}; {_choices(steps)}")
    temperatures = [step.temperature for step in sweeps if np.isfinite(step.temperature)]
    if len({step.sample for step in sweeps}) > 1:
        raise InputError("", f"holds several samples; {_choices(sweeps)}")
    if temperatures and np.ptp(temperatures) > SAME_TEMPERATURE:
        span = f"{min(temperatures):.3g} to {max(temperatures):.3g} degrees"
        raise InputError("", f"holds sweeps at {span}; {_choices(sweeps)}")
    return sweeps


def _choices(steps: list[Step]) -> str:
    names = ", ".join(f"'{step.name}'" for step in steps[:30]) + ", ..." * (len(steps) > 30)
    return f"choose with --step (`step` in a case file) from {names}"


def _forward(step: Step) -> Step:
    """A sweep may have been run backwards, with both signs negative."""
    backward = np.mean((step.rate < 0) & (step.stress < 0)) > 0.9 if len(step.rate) else False
    return replace(step, rate=-step.rate, stress=-step.stress) if backward else step


def _is_sweep(step: Step) -> bool:
    """Unlike a hold, a rest or a creep test, a sweep has a stress that rises with its rate."""
    step = _forward(step)
    good = step.only((step.rate > 0) & (step.stress > 0))
    count = len(good.rate)
    if step.oscillates or count < max(2 if step.is_dial else 3, len(step.rate) / 2):
        return False
    own = plain_words(step.name.removeprefix(f"{step.specimen}: "))
    if _NO_SWEEP.search(own) and not re.search(r"flow (?:sweep|curve|ramp)", own):
        return False
    low, high = np.quantile(good.rate, [0.25, 0.75])
    if high < 1.2 * low or good.stress.max() < 1.02 * good.stress.min():
        return False
    shifts = good.rate.argsort().argsort() - good.stress.argsort().argsort()
    return bool(1 - 6 * np.mean(shifts**2.0) / (count**2 - 1) > 0.7)  # Spearman's coefficient


def _faults(step: Step) -> Array:
    """Why each point cannot be right; empty for those that can."""
    faults = np.full(len(step.rate), "", dtype=object)
    for name, values in ("stress", step.stress), ("rate", step.rate):
        for index in np.flatnonzero(~(values > 1e-30)):
            value = values[index]
            faults[index] = f"no {name}" if np.isnan(value) else f"a {name} of {value:.4g}"
    order = np.flatnonzero(faults == "")
    order = order[np.argsort(step.rate[order], kind="stable")]
    for index in order[_strays(step.rate[order], step.stress[order])]:
        faults[index] = f"a stress of {step.stress[index]:.4g}, far from its neighbours'"
    return faults


def _strays(rate: Array, stress: Array) -> Array:
    """Points, in order of rate, that no flow curve joins to three of their four neighbours.

    Between two points, the stress neither halves nor rises twice as much as the rate squared.
    """
    count = len(rate)
    if count < 5:
        return np.full(count, False)
    own = np.arange(count)[:, None]
    near = np.clip(own - 2, 0, count - 5) + np.arange(5)
    slower, faster = np.minimum(own, near), np.maximum(own, near)
    rise = stress[faster] / stress[slower]
    clashes = (rise < 0.5) | (rise > 2 * (rate[faster] / rate[slower]) ** 2)
    # A spike clashes with the points above it alone, and a dip with those below.
    above, below = ((clashes & side).sum(axis=1) for side in (near > own, near < own))
    return (above > 1) | (below > 1)


def _passes(sweep: Step) -> Iterator[Step]:
    """The sweep, or its parts if it turns back or starts again."""
    directions = np.sign(np.diff(sweep.rate))
    moving = np.flatnonzero(directions)
    turns = moving[:-1][np.diff(directions[moving]) != 0] + 2
    ends = [0, *turns[np.diff(turns, prepend=-2) > 1], len(sweep.rate)]
    if len(ends) == 2 or np.diff(ends).min() < 3:
        yield sweep
        return
    for start, end in pairwise(ends):
        name = f"lines {sweep.places[start]} to {sweep.places[end - 1]}"
        yield replace(sweep.only(np.arange(start, end)), name=name)


def _disagreement(sweeps: list[Step]) -> list[str]:
    """The largest difference between two sweeps over a third of their common rates."""
    found = []
    for first, second in combinations([p for sweep in sweeps for p in _passes(sweep)][:20], 2):
        first, second = (each.only(each.rate.argsort()) for each in (first, second))
        shared = first.only((first.rate >= second.rate[0]) & (first.rate <= second.rate[-1]))
        if len(shared.rate) < 3:
            continue
        other = np.interp(np.log(shared.rate), np.log(second.rate), np.log(second.stress))
        gaps = np.log(shared.stress) - other
        scatter = np.median(np.abs(np.diff(gaps)))  # about a standard deviation
        for part in np.array_split(np.arange(len(gaps)), min(3, len(gaps) // 3)):
            gap = abs(gaps[part].mean())
            if gap > max(SWEEPS_AGREE, 3 * scatter / np.sqrt(len(part))):
                found.append((gap, float(np.median(shared.rate[part])), first.name, second.name))
    if not found:
        return []
    gap, rate, one, two = max(found)
    return [
        f"the sweeps '{one}' and '{two}' differ by {np.expm1(gap):.0%} near {rate:.3g} 1/s, as "
        "with thixotropy, slip or another sample; they are fitted together"
    ]
