"""Hold the carried fields to known answers.

    python -m benchmarks.validation fields [GROUP ...]

It prints a table for each group, and exits 1 on a miss.
"""

from collections.abc import Iterator

import numpy as np

import cutfem_vp as vp
from benchmarks.references import carried
from benchmarks.validation.problems import column
from benchmarks.validation.unsteady import Check, run_groups

_STEPPED = {"end": 12, "step": 0.05}


def convection() -> Iterator[Check]:
    for rayleigh, right in carried.DE_VAHL_DAVIS.items():
        result = vp.solve(carried.heated_square(rayleigh), accuracy=0.003)
        found = result.carried["temp"].flux["x_upper"]
        yield f"Nusselt number, Ra {rayleigh:.0e}", found, right, 3e-3 * right
    found, right = 1 / vp.onset(carried.heated_square(1, 1)).load_factor, carried.CONVECTION_ONSET
    yield "yield number at the onset", found, right, 0.02 * right


def pipes() -> Iterator[Check]:
    for plug, rights in carried.PIPE_NUSSELT.items():
        outputs = vp.solve(carried.graetz(plug), n=16).outputs
        for name, right in zip(("held", "fed"), rights, strict=True):
            yield f"Nusselt number, plug {plug}, {name} wall", outputs[name], right, 5e-3 * right


def orders() -> Iterator[Check]:
    for condition in carried.CONDITIONS:
        results = [vp.solve(carried.manufactured(condition), n=n) for n in (12, 48)]
        coarse, fine = map(carried.manufactured_error, results)
        yield f"order with a {condition}", np.log2(coarse / fine) / 2, 3, 0.3


def displacements() -> Iterator[Check]:
    for stresses, bound in carried.STATIC_LAYERS.items():
        result = vp.solve(carried.displacement(*stresses).replace(time=_STEPPED), n=16)
        field, times = result.carried["c"], column(result, "time")
        left = np.trapezoid(column(result, "fields.c.flux.x_upper"), times)
        yield f"{stresses}: volume", 40 * field.mean, 24 - left, 0.024
        shares = result.sample(result.case.samples())["c"]
        yield f"{stresses}: range of the share", np.ptp(shares), 1, 0.01
        yield f"{stresses}: layer over its bound", carried.layer_thickness(result, 6) / bound, 0, 1


def main(words: list[str]) -> int:
    return run_groups(__doc__, (convection, pipes, orders, displacements), words)
