import argparse
import sys
from pathlib import Path

from benchmarks import validation
from benchmarks.validation import error_bars, overview, particles, verification
from benchmarks.validation.bench import TIERS, Bench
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
}


def main() -> int:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.validation",
        description=validation.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--tier", choices=TIERS, default="quick")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--out", type=Path, default=Path("out/validation"))
    options = parser.parse_args()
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


if __name__ == "__main__":
    sys.exit(main())
