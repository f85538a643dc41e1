"""The command line. Nothing heavy is imported until a command runs, so `--help` is quick."""

import atexit
import gc
import sys
from collections.abc import Sequence
from importlib import import_module

from cutfem_vp import imports
from cutfem_vp.cli.arguments import parse
from cutfem_vp.cli.console import Console
from cutfem_vp.signals import stoppable


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    if arguments is None:  # the process is the command's own
        _spare_the_collector()
        imports.own_the_process()
    words = list(sys.argv[1:] if arguments is None else arguments)
    console = Console(as_json="--json" in words)
    try:
        options = parse(words, console.answer)
        if options is None:
            return 0
        module, function = options.command
        with stoppable(), console.working(quiet=getattr(options, "quiet", False)):
            imports.defer_numpy_tools()
            return getattr(import_module(f"{__name__}.{module}"), function)(options, console)
    except (Exception, KeyboardInterrupt) as error:
        return console.fail(error)


def _spare_the_collector() -> None:
    """Keep the garbage collector from searching the libraries' objects over and over.

    It would do so while they are imported, and again at exit, for a fifth of a short run's time.
    """
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
