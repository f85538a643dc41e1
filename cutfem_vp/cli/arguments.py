"""The commands and their options."""

import re
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Callable
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any, NoReturn

from cutfem_vp.cli import values
from cutfem_vp.errors import InputError, suggest

PICTURES = ("panels", "history", "surfaces", "paths", "animation", "turntable", "mesh")

_EPILOG = """examples:
  cutfem-vp run sphere --set bingham=59.59 --out sphere
  cutfem-vp plot sphere
  cutfem-vp onset pipe
  cutfem-vp compare cylinder
  cutfem-vp sweep cylinder --vary bingham=1,10,100,1000
  cutfem-vp seek die.toml --vary length --target "pressure_drop=8 kPa"
  cutfem-vp fit curve.csv --out fit
  cutfem-vp cases cylinder > mine.toml

exit status: 0 done; 1 not converged, or the solvers disagree; 2 bad input"""


class _Parser(ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(
            allow_abbrev=False, formatter_class=RawDescriptionHelpFormatter, **keywords
        )
        # So that -1,0,0 and -1e-3 are taken as values.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def option(self, flag: str, metavar: str, purpose: str, **more: Any) -> None:
        self.add_argument(flag, metavar=metavar, help=purpose, **more)

    def repeatable(self, flag: str, metavar: str, purpose: str, **more: Any) -> None:
        self.option(flag, metavar, purpose, action="append", default=[], **more)

    def flag(self, flag: str, purpose: str) -> None:
        self.add_argument(flag, action="store_true", help=purpose)

    def error(self, message: str) -> NoReturn:
        raise InputError("", f"{message.removeprefix('argument ')}; see `{self.prog} --help`")


def parse(words: list[str], show: Callable[[str], None]) -> Namespace | None:
    """The command's options, or None if the words only asked for help, which is then shown."""
    parser, commands = _build()
    if words and not words[0].startswith("-") and words[0] not in commands:
        raise InputError(words[0], f"is no command; {suggest(words[0], commands)}")
    with redirect_stdout(StringIO()) as text:
        try:
            options, unknown = parser.parse_known_args(words or ["--help"])
        except SystemExit:
            options = None
    if options is None:
        show(text.getvalue().rstrip())
        return None
    if unknown:
        usage = commands.get(words[0], parser).format_usage()
        known = re.findall(r"(?<=[ \[])--?[a-z][a-z-]*", usage)
        raise InputError(unknown[0], f"is no option here; {suggest(unknown[0], known)}")
    if options.version:
        from importlib.metadata import version

        show(f"cutfem-vp {version('cutfem-vp')}")
        return None
    if options.command is None:
        raise InputError("", f"a command is missing; choose from {', '.join(commands)}")
    return options


def _build() -> tuple[ArgumentParser, dict[str, ArgumentParser]]:
    description = "Flow of yield-stress fluids around and through real shapes."
    parser = _Parser(prog="cutfem-vp", description=description, epilog=_EPILOG)
    parser.flag("--version", "show the version and exit")
    parser.set_defaults(command=None)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, module, add_options, purpose in (
        ("run", "run", _run, "solve a case"),
        ("onset", "run", _onset, "find the load at which flow starts, and its mechanism"),
        ("compare", "studies", _compare, "solve a case with several solvers, and compare them"),
        ("sweep", "studies", _sweep, "solve a case over a range of one key"),
        ("converge", "studies", _converge, "refine the grid, and estimate the limit and its error"),
        ("fit", "fit", _fit, "fit a fluid to a measured flow curve"),
        ("uncertainty", "studies", _uncertainty, "carry scatter and tolerances into the answers"),
        ("sensitivity", "studies", _sensitivity, "find how much each answer hangs on each key"),
        ("seek", "studies", _seek, "find the value of one key that gives a wanted answer"),
        ("calibrate", "studies", _calibrate, "fit keys of a case to measured answers"),
        ("plot", "plot", _plot, "draw a result file, or a case's geometry and ports"),
        ("cases", "cases", _cases, "list the built-in cases, or print one as editable TOML"),
        ("compile", "compile", _compile, "compile all kernels now, so that no run waits for them"),
    ):
        command = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        command.set_defaults(command=(module, name))
        add_options(command)
    return parser, dict(commands.choices)


def _settings(parser: _Parser) -> None:
    purpose = "a parameter of the case, or a dotted key such as fluid.yield_stress=50"
    parser.repeatable("--set", "KEY=VALUE", purpose, type=values.setting)


def _solving(parser: _Parser, *, solver: bool = True, n: bool = True, out: str) -> None:
    parser.option("case", "CASE", "a TOML file, or the name of a built-in case")
    if solver:
        purpose = (
            "steady, transient, projection or dolfinx; by default, the one that suits the case"
        )
        parser.option("--solver", "NAME", purpose, type=str.lower)
    if n:
        parser.option("-n", "N", "cells per reference length", type=values.number)
        purpose = "the relative error wanted, such as 0.001 or 0.1%%; -n is then the first grid"
        parser.option("--accuracy", "X", purpose, type=values.value)
    _settings(parser)
    parser.option("--out", "DIR", out, type=_path)
    parser.flag("--overwrite", "replace what an earlier run wrote there")
    parser.flag("--json", "print one JSON object in place of the table")
    parser.flag("--quiet", "show no progress")
    purpose = "a PETSc option, such as ksp_monitor"
    parser.repeatable("--petsc", "KEY[=VALUE]", purpose, type=values.petsc_option)


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _run(parser: _Parser) -> None:
    _solving(parser, out="write the result file, its summary, its history and the case here")
    parser.option("--start", "RESULT", "a result file to start from", type=_path)
    purpose = "also write series.vtkhdf, with a frame at every multiple of this time"
    parser.option("--every", "TIME", purpose, type=values.number)
    parser.flag("--vtu", "also write result.vtu and series.pvd, which any ParaView opens")


def _onset(parser: _Parser) -> None:
    _solving(parser, out="write the mechanism as a result file, with its summary, here")
    parser.set_defaults(start=None, every=None, vtu=False)


def _of_onset(parser: _Parser) -> None:
    parser.flag("--onset", "study the onset of flow, as the command `onset` finds it")


def _compare(parser: _Parser) -> None:
    _solving(parser, solver=False, out="write the report and each solver's result here")
    _of_onset(parser)
    purpose = "the last is the reference (default: the case's default solver, then dolfinx)"
    parser.option("--solvers", "A,B", purpose, type=values.words)
    purpose = "the relative difference that counts as agreement (default: 0.01)"
    parser.option("--tolerance", "X", purpose, type=values.number, default=0.01)


def _resumable(parser: _Parser, n: bool) -> None:
    _solving(parser, n=n, out="keep the finished solves and the report here (default: under out/)")
    _of_onset(parser)
    parser.flag("--no-fields", "keep each solve's numbers, but no result file")


def _sweep(parser: _Parser) -> None:
    purpose = "the key, as for --set, and its values in the order in which to solve them"
    parser.repeatable("--vary", "KEY=V1,V2,...", purpose, type=values.variation, required=True)
    _resumable(parser, n=True)


def _converge(parser: _Parser) -> None:
    purpose = "cells per reference length of each grid (default: 8,16,32)"
    parser.option("-n", "N1,N2,...", purpose, type=values.numbers, default=[8, 16, 32])
    parser.option("--quantity", "NAME", "what to follow first, such as flow_rate or ball.force_z")
    _resumable(parser, n=False)


def _fit(parser: _Parser) -> None:
    parser.option("file", "FILE", "a rheometer's export, a table or a workbook", type=_path)
    parser.option("--model", "NAME", "such as herschel-bulkley (default: the simplest that fits)")
    purpose = "a step to fit, or words of its name; repeatable (default: the flow sweeps)"
    parser.repeatable("--step", "NAME", purpose)
    parser.option("--rates", "LOW,HIGH", "fit only these shear rates, in 1/s", type=values.values)
    purpose = "headings in the place of the file's, such as 'time,rate [1/s],stress [kPa]'"
    parser.option("--columns", "A,B,...", purpose)
    parser.option("--out", "DIR", "write the table, the points and a picture here", type=_path)
    parser.flag("--overwrite", "replace what an earlier fit wrote there")
    parser.flag("--json", "print one JSON object in place of the table")


def _uncertainty(parser: _Parser) -> None:
    _resumable(parser, n=True)
    purpose = (
        "half the width of a key's 95%% interval, such as bore=1%% or 'bore=0.1 mm'; repeatable"
    )
    parser.repeatable("--tolerance", "KEY=X", purpose, type=values.setting)


def _sensitivity(parser: _Parser) -> None:
    _solving(parser, out="write the report, its numbers and the result here")
    _of_onset(parser)
    lists = {"type": values.names, "action": "extend"}
    purpose = "parameters or dotted keys (default: the parameters, or else the main numbers)"
    parser.option("--to", "KEY,...", purpose, **lists)
    purpose = "outputs or keys of the JSON (default: the main ones)"
    parser.option("--of", "ANSWER,...", purpose, **lists)


def _seek(parser: _Parser) -> None:
    parser.option("--vary", "KEY", "a parameter or a dotted key", required=True)
    purpose = "an output or a key of the JSON, and its wanted value, such as 'pressure_drop=8 kPa'"
    parser.option("--target", "ANSWER=VALUE", purpose, type=values.target, required=True)
    purpose = "the range to search (default: within a factor of 10,000 of the key's value)"
    parser.option("--between", "LOW,HIGH", purpose, type=values.values)
    _solving(parser, out="write the report, its numbers and the last result here")
    _of_onset(parser)


def _calibrate(parser: _Parser) -> None:
    _solving(parser, out="keep the finished solves and the report here (default: under out/)")
    purpose = "a table with a column for each key that was set, and each answer that was measured"
    parser.option("data", "DATA", purpose, type=_path)
    purpose = "the parameters or dotted keys to fit; the case gives their first values"
    parser.option("--fit", "KEY,...", purpose, type=values.names, action="extend", required=True)
    purpose = "headings in the place of the file's, such as '-,spin [rpm],torque [mN m]'"
    parser.option("--columns", "A,B,...", purpose, type=values.names)
    _of_onset(parser)


def _plot(parser: _Parser) -> None:
    parser.option(
        "result", "RESULT", "a .vtkhdf file, the folder of a run, or a case file", type=_path
    )
    purpose = f"any of {', '.join(PICTURES)} (default: those of the first four that apply)"
    parser.option("--kind", "A,B", purpose, type=values.words)
    purpose = "a folder, a picture, or a .vtu or .pvd (default: beside RESULT)"
    parser.option("--out", "PATH", purpose, type=_path)
    parser.flag("--overwrite", "replace pictures that exist")
    parser.flag("--quiet", "show no progress")
    purpose = "the panels: streamlines, or fields such as speed, or outputs, or formulas"
    parser.option("--show", "A,B", purpose, type=values.words)
    parser.flag("--grid", "draw the cells over the panels")
    parser.option("--time", "T", "the frame of a series (default: the last)", type=values.number)
    purpose = (
        "yield surfaces lie at (1 + delta) x the yield stress (default: 0.001, less at Bi > 500)"
    )
    parser.option("--delta", "X", purpose, type=values.number)
    purpose = "of the slice: x, y, z or a vector like 1,1,0"
    parser.option("--normal", "AXIS", purpose, type=values.direction)
    purpose = "a point of the slice (default: in the first body)"
    parser.option("--through", "X,Y,Z", purpose, type=values.numbers)
    parser.option("--window", "L,R,B,T", "the part of the slice to show", type=values.numbers)
    parser.option(
        "--deviation", "X", "the range of the stress deviation's colours", type=values.number
    )
    purpose = "of the envelope in 3D, from 0 to 1 (default: 0.3)"
    parser.option("--opacity", "X", purpose, type=values.number, default=0.3)


def _cases(parser: _Parser) -> None:
    parser.option("name", "NAME", "a built-in case, or a case file to check and tidy", nargs="?")
    _settings(parser)
    parser.flag("--json", "print JSON")


def _compile(parser: _Parser) -> None:
    parser.flag("--json", "print JSON")
    parser.flag("--quiet", "show no progress")
