"""The sections of the report, and its command."""

import argparse
from pathlib import Path

from benchmarks.validation import paper
from benchmarks.validation.paper import (
    error_bars,
    overview,
    particles,
    paths,
    questions,
    verification,
)
from benchmarks.validation.paper.bench import TIERS, Bench
from cutfem_vp.cli.console import DONE, FAILED, Console

SECTIONS = {
    "overview": overview.headline,
    "taylor-green": verification.taylor_green,
    "poiseuille": verification.poiseuille,
    "cylinder": particles.cylinder,
    "sphere-drag": particles.sphere_drag,
    "sphere-contours": particles.sphere_contours,
    "sphere-pictures": particles.sphere_pictures,
    "sphere-cube": particles.sphere_cube,
    "error-bars": error_bars.coverage,
    "flow-rate": questions.flow_rate,
    "onset": questions.onset,
    "exact-law": questions.exact_law,
    "slip": questions.slip,
    "frames": questions.frames,
    "jeffery": paths.jeffery,
    "settling": paths.settling,
    "jitter": paths.jitter,
}


def main(words: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.validation",
        description=paper.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--tier", choices=TIERS, default="quick")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--out", type=Path, default=Path("out/validation"))
    options = parser.parse_args(words)
    console = Console(as_json=False)
    try:
        with console.working(quiet=False):
            bench = Bench(options.tier, options.out, console.progress)
            for name in options.only:
                SECTIONS[name](bench)
            console.answer(bench.finish())
    except (Exception, KeyboardInterrupt) as error:
        return console.fail(error)
    return FAILED if bench.failures else DONE
