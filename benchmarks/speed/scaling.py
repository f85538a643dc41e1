"""How cost falls with the cores, and how a step of `projection` grows with the grid."""

from dataclasses import replace
from functools import partial

from benchmarks.speed.probe import Run, measure
from benchmarks.speed.rounds import Plan, at_least, middle, ratios, with_range
from cutfem_vp.results.tables import Table

IN_TIME = {
    "reynolds": 100,
    "bingham": 0,
    "time.end": 1,
    "time.max_steps": 4,
    "initial.velocity": [0, 0, 1],
}
LEVELS = {"levels": 2, "initial_iterations": 1}


def steps(plan: Plan) -> list[Table]:
    rows = []
    for n in (6,) if plan.tiny else (12, 24, 48):
        run, cells = measure(Run("sphere", "projection", n, settings=IN_TIME)), 24 * n**3
        costs = 1e9 * run["seconds_per_step"] / cells, run["added_bytes"] / cells
        rows.append([n, cells, *map(round, costs)])
    return [Table(rows, ["n", "Cells", "ns per cell and step", "Bytes per cell"])]


def cores(plan: Plan) -> list[Table]:
    """Two separate solves at once show how much a second core is worth on this machine."""
    speed_ups, messages = [], []
    for case, solver, n, key, settings in (
        ("sphere", "steady", 8 if plan.tiny else 24, "seconds", {}),
        ("sphere", "projection", 6 if plan.tiny else 32, "seconds_per_step", IN_TIME),
    ):
        serial = Run(case, solver, n, threads=1, settings=settings)
        uses = {}, {"copies": 2}, {"threads": 2}, {"ranks": 2}
        one, apart, *shared = plan.take_turns(
            [partial(measure, replace(serial, **use)) for use in uses]
        )
        facts = [solver, n, round(middle(one, key), 2), with_range(ratios(one, apart, key))]
        for way, two in zip(("threads", "ranks"), shared, strict=True):
            shares = ratios(apart, two, key)
            gains = with_range(ratios(one, two, key)), with_range(shares), at_least(0.85, shares)
            speed_ups.append([*facts, way, *gains])
        ranks = shared[1][0]
        count = ranks.get("krylov_steps") or ranks["steps"]
        traffic = round(ranks["exchanges"] / count), round(ranks["exchanged_bytes"] / count / 1e3)
        messages.append([solver, ranks["cells"], count, *traffic])
    header = ["Solver", "n", "Seconds on one core", "Gain of separate solves", "Two", "Gain"]
    return [
        Table(speed_ups, [*header, "Over that of separate solves", "Target"]),
        Table(messages, ["Solver", "Cells", "Krylov or time steps", "Halos in each", "kB in them"]),
    ]


def rank_memory(plan: Plan) -> list[Table]:
    """And whether many ranks agree with one. Nothing is timed, so they may outnumber the cores."""
    rows = []
    for run in (
        Run("sphere-cube", "steady", 20, settings={"bingham": 0}, options={"tolerance": 1e-5}),
        Run("sphere", "projection", 64, settings=IN_TIME | {"time.max_steps": 1}, options=LEVELS),
    ):
        run = replace(run, n=8) if plan.tiny else run
        serial = measure(replace(run, threads=1))
        for ranks in (2,) if plan.tiny else (8, 16):
            shared = measure(replace(run, ranks=ranks, threads=1))
            sizes = [round(each["most_added_bytes"] / 1e6) for each in (serial, shared)]
            apart = f"{abs(shared['drag'] / serial['drag'] - 1):.0e}"
            rows.append([run.solver, serial["cells"], ranks, apart, *sizes])
    header = ["Solver", "Cells", "Ranks", "Drag differs by", "MB added, serial", "MB, largest rank"]
    return [Table(rows, header)]
