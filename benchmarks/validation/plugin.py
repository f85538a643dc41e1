"""Hold both back ends to each other, and to known answers, on meshes from plain gmsh scripts.

    python -m benchmarks.validation meshes [dfg] [junction]

It prints a Markdown table for each, and exits 1 on a miss.
"""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import cutfem_vp as vp
from benchmarks import gmsh_models
from benchmarks import reference_values as reference
from cutfem_vp.results.tables import Table, percent


def dfg(folder: Path) -> Iterator[tuple[list[object], bool]]:
    """The drag coefficient of DFG 2D-1, which each must give to 0.1%."""
    inflow = {"value": ("1.2 * y * (0.41 - y) / 0.41^2", 0)}
    kinds = {
        "curved triangles": {},
        "curved quadrilaterals": {"RecombineAll": 1, "RecombinationAlgorithm": 3},
        "straight triangles": {"order": 1, "around": 128},
    }
    for kind, options in kinds.items():
        case = vp.Case(
            domain=vp.Domain(mesh=gmsh_models.dfg(folder / "dfg.msh", **options)),
            fluid=vp.Newtonian(viscosity=1e-3, density=1),
            boundaries={"Inlet": inflow, "outlet": "outflow"},
        )
        results = vp.compare(case, accuracy="0.1%").results
        drags = [500 * result.faces["cylinder"].force[0] for result in results]
        errors = [drag / reference.DFG_2D_1["drag"] - 1 for drag in drags]
        words = [f"{drag:.5f} ({percent(e, '+')})" for drag, e in zip(drags, errors, strict=True)]
        yield [kind, *words], max(map(abs, errors)) < 1e-3


def junction(folder: Path) -> Iterator[tuple[list[object], bool]]:
    """A Bingham fluid in a pipe with an oblique branch. The two must agree within their bars."""
    path = gmsh_models.junction(folder / "junction.msh", branch=(0.8, 1.3, 0.2))
    case = vp.Case(
        domain=vp.Domain(mesh=path),
        fluid=vp.Bingham(viscosity=1, yield_stress=2),
        boundaries={
            "inlet": {"type": "flow-rate", "value": 1},
            "run": "outflow",
            "branch": "outflow",
        },
    )
    results = vp.compare(case, accuracy="1%").results
    for group, kind in ("inlet", "pressure"), ("branch", "flow_rate"):
        values = [getattr(result.faces[group], kind) for result in results]
        bars = [result.error_bars[f"faces.{group}.{kind}"] for result in results]
        words = [f"{value:.5g} +/- {bar:.2g}" for value, bar in zip(values, bars, strict=True)]
        yield [f"{group} {kind}", *words], abs(values[0] - values[1]) <= sum(bars)


def main(words: list[str]) -> int | str:
    groups, misses = {"dfg": dfg, "junction": junction}, 0
    if set(words) - groups.keys():
        return str(__doc__)
    for name in words or groups:
        with TemporaryDirectory() as folder:
            rows = list(groups[name](Path(folder)))
        cells = [[*row, "yes" if passes else "MISSES"] for row, passes in rows]
        print(Table(cells, [name, "steady", "dolfinx", "passes"]).markdown(), end="\n\n")
        misses += sum(not passes for _, passes in rows)
    return int(misses > 0)
