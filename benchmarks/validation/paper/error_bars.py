"""How often the error bar of `converge` covers a known value, and how wide it is."""

from statistics import median

import cutfem_vp as vp
from benchmarks import reference_values as reference
from benchmarks.validation.paper.bench import Bench, beside
from cutfem_vp.results.tables import percent
from cutfem_vp.studies.extrapolation import extrapolate

RESOLUTIONS = (8, 16, 32)


def coverage(bench: Bench) -> None:
    bench.heading("The error bar of converge")
    families = [
        (vp.cases.cylinder, reference.CYLINDER_DRAG),
        (vp.cases.square, reference.SQUARE_DRAG),
        (vp.cases.sphere, reference.SPHERE_DRAG),
    ]
    rows, widths = [], []
    for build, known in families:
        for bingham, true in known.items():
            case = build(bingham=bingham)
            drags, used = zip(*(bench.drag(case, "steady", n) for n in RESOLUTIONS), strict=True)
            estimate = extrapolate([1 / n for n in used], drags)
            widths.append(estimate.error / true)
            rows.append(
                [
                    f"{case.name}, Bi {bingham:g}",
                    ", ".join(f"{n:.3g}" for n in used),
                    beside(estimate.value, true),
                    percent(widths[-1]),
                    estimate.order and f"{estimate.order:.1f}",
                    estimate.asymptotic,
                    abs(estimate.value - true) <= estimate.error,
                ]
            )
    bench.table(["case", "n", "estimate", "error bar", "order", "asymptotic", "covers"], rows)
    bench.say(
        f"With the steady solver, the bar covers {sum(row[-1] for row in rows)} of {len(rows)} "
        f"reference values. Its median half-width is {percent(median(widths))}."
    )
