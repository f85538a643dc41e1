"""The answers that carried fields have without asking."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.analysis.fields import boundaries_of, clashing, is_crossed
from cutfem_vp.results.answers.answer import Answer
from cutfem_vp.results.answers.builtin import Reading
from cutfem_vp.results.answers.gauge import Gauge


def field_answers(read: Reading) -> Iterator[Answer]:
    """The fluxes that are found, through the walls and through the openings; and the mean.

    What the flow carries depends on a field's zero, so the walls' fluxes have a scale of their own.
    The mean gets a bar, but no accuracy is asked of it. In time it is the other way round, since
    a flux may jump, and the mean sums it.
    """
    case, scales = read.case, read.scales
    for name, found in read.result.carried.items():
        field, key, places = case.fields[name], f"fields.{name}", boundaries_of(case)
        size = max(found.max - found.min, 1e-3 * abs(found.mean))
        finite = [on for on in places if on not in clashing(case)[name]]
        openings = [on for on in finite if is_crossed(places[on])]
        walls = [on for on in finite if on in field.on and on not in openings]
        walls = [on for on in walls if field.on[on].flux is None or field.on[on].transfer]
        spread = (
            field.diffusivity / scales.length if isinstance(field.diffusivity, float) else np.inf
        )
        for kind, names, speed in ("walls", walls, spread), ("openings", openings, np.inf):
            if rows := {f"{key}.flux.{on}": 1.0 for on in names}:
                usual = size * read.area * min(speed, scales.speed)
                fluxes = read.answer(f"{key}.flux through the {kind}", rows, usual)
                yield replace(fluxes, accuracy=np.inf if case.time else None)
        mean = read.answer(f"{key}.mean", {f"{key}.mean": 1.0}, size)
        estimated = replace(mean, accuracy=np.inf, gauge=partial(_of_mean, f"{key}.mean"))
        yield mean if case.time else estimated


def _of_mean(key: str, weights: Array) -> Gauge:
    return Gauge({key: float(weights[0, 0]), "estimate": 1.0})
