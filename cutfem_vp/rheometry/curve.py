"""The flow curve of a file: its sweeps, picked out from the other steps, without bad points."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError
from cutfem_vp.rheometry.headings import is_calibration, plain_words
from cutfem_vp.rheometry.labels import SAME_TEMPERATURE, SWEEPS_AGREE
from cutfem_vp.rheometry.steps import Step
from cutfem_vp.rheometry.sweeps import NARROW, cut_logs, forward, is_sweep, rises, says_otherwise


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
    steps = cut_logs(_named(steps))
    chosen = [each for name in names for each in _called(name, steps)] or _one_sample(steps)
    chosen = list(dict.fromkeys(chosen))
    if len({step.is_dial for step in chosen}) > 1:
        raise InputError("", f"mixes dial readings with stresses; {_choices(chosen)}")
    sweeps, left_out = [], []
    for step in map(forward, chosen):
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
    warnings += [
        f"'{step.name}' is no flow sweep: its stress does not rise steadily with its rate"
        for step in chosen
        if len(step.rate) > 2 and not rises(step)
    ]
    if not names:
        warnings += _passed_over(steps, chosen)
    return FlowCurve(sweeps, others, left_out, warnings + _drift(sweeps) + _disagreement(sweeps))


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
    exact = [step for step in steps if step.name == name]  # "C+" and "C-" have the same words
    if exact := exact or [step for step in steps if plain_words(step.name) == words]:
        return exact if len(exact) == 1 else _one_sample(exact)
    alike = [step for step in steps if f" {words} " in f" {plain_words(step.name)} "]
    if not alike:
        curves = [step for step in _specimens(steps) if is_sweep(step, NARROW)]
        cure = _choices(curves) if curves else f"its steps are {_listed(steps)}"
        raise InputError("", f"has no step '{name}'; {cure}")
    return _one_sample(alike)


def _specimens(steps: list[Step]) -> list[Step]:
    """Without the calibrations, unless there is nothing else."""
    return [step for step in steps if not is_calibration(step.name)] or steps


def _one_sample(steps: list[Step]) -> list[Step]:
    steps = _specimens(steps)
    if len(steps) == 1 and not steps[0].oscillates:
        return steps
    curves = [step for step in steps if is_sweep(step, NARROW)]
    if len({step.sample for step in curves}) > 1:
        raise InputError("", f"holds several samples; {_choices(curves)}")
    if not (sweeps := list(filter(is_sweep, curves))):
        problem = "has no flow sweep, in which the stress rises with the rate"
        raise InputError("", f"{problem}, among {_listed(steps)}; export one")
    temperatures = [np.median(t) for step in sweeps if len(t := step.known_temperatures)]
    if temperatures and np.ptp(temperatures) > SAME_TEMPERATURE:
        span = f"{min(temperatures):.3g} to {max(temperatures):.3g} degrees"
        raise InputError("", f"holds sweeps at {span}; {_choices(sweeps)}")
    # Two may be a loop, up and down. More that differ follow a sample as it changes.
    if len(ramps := [step for step in sweeps if step.part]) > 2 and _differ(ramps):
        raise InputError("", f"holds ramps between which the sample changes; {_choices(sweeps)}")
    return sweeps


def _differ(ramps: list[Step]) -> bool:
    good = (step.only((step.rate > 0) & (step.stress > 0)) for step in map(forward, ramps))
    return bool(_disagreement(list(good)))


def _choices(steps: list[Step]) -> str:
    return f"choose with --step (`step` in a case file) from {_listed(steps)}"


def _listed(steps: list[Step]) -> str:
    return ", ".join(f"'{step.name}'" for step in steps[:30]) + ", ..." * (len(steps) > 30)


def _passed_over(steps: list[Step], chosen: list[Step]) -> list[str]:
    """Another table may be the one that the user means, unless it says what else it is."""
    samples = {step.sample for step in chosen}
    others = [step for step in steps if step.sample not in samples and not says_otherwise(step)]
    if not others:
        return []
    return [f"the fit is of {_listed(chosen)}; left aside as no sample's sweep: {_listed(others)}"]


def _drift(sweeps: list[Step]) -> list[str]:
    found = np.concatenate([sweep.known_temperatures for sweep in sweeps])
    if not len(found) or np.ptp(found) <= SAME_TEMPERATURE:
        return []
    return [
        f"the temperature ranges from {found.min():.3g} to {found.max():.3g} degrees, and the fit "
        "takes its effect for the rate's; measure at one temperature"
    ]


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
