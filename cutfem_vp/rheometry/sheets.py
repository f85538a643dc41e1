"""A text file or a workbook as sheets of cells, each a number or a text."""

import csv
import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from cutfem_vp.errors import InputError
from cutfem_vp.text import decode, read_bytes
from cutfem_vp.units import split

MAX_BYTES = 16 << 20
MAX_UNPACKED = 64 << 20
MAX_CELLS = 2_000_000

type Cell = float | str
type Row = list[Cell]

_SPACES = " "
_UNIT = r"[\[(][^\])]*[\])]"
_HEADING = re.compile(rf'"[^"]*"|{_UNIT}|(?:(?:shear|dial) )?[^\s\[(]+(?: ?{_UNIT})?', re.I)
_LOOK_ALIKES = {0x2212: "-", 0x200B: "", 0x200E: "", 0x200F: ""}
_LOOK_ALIKES |= {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width forms
_GROUPING = "'\u2019 \xa0\u2009\u202f"
# A number under each decimal mark. The other mark may group thousands.
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+|\d+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_TO_PYTHON = {mark: str.maketrans(mark, ".", other + _GROUPING) for mark, other in (".,", ",.")}


@dataclass(frozen=True)
class Sheet:
    name: str
    """Empty for a text file."""
    rows: list[Row]
    """Row i is line i + 1. A blank cell is the empty text."""


def read_sheets(path: Path) -> list[Sheet]:
    """The kind of file is told from its content, since instruments call text files .xls too."""
    content = read_bytes(path, MAX_BYTES)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return [_sheet(name, rows) for name, rows in _workbook(content)]
    text = decode(content).rstrip("\0")
    if text.count("\0") > 10 + len(text) / 100 or text.startswith("%PDF"):
        raise InputError("", "is neither text nor a workbook; export the data as CSV or .xlsx")
    lines = text.replace("\0", "").split("\n")
    separator = _separator(lines)
    _check_size(len(lines) + (len(text.split()) if separator == _SPACES else text.count(separator)))
    rows = [_split(line, separator) for line in lines]
    return [_sheet("", rows, usual_mark="" if separator == ";" else ".")]


def sheet_of(columns: Mapping[str, Iterable[Any]]) -> Sheet:
    """From columns by their headings."""
    try:
        headings, values = zip(*(_column(*pair) for pair in columns.items()), strict=True)
    except (AttributeError, TypeError, ValueError):
        raise InputError("", "should be a file, or lists of numbers by their headings") from None
    if len(set(map(len, values))) > 1:
        raise InputError("", "the columns differ in length; give a stress for each rate")
    return _sheet("", [list(headings), *map(list, zip(*values, strict=True))])


def _column(heading: Any, values: Any) -> tuple[str, list[Any]]:
    """A pint quantity gives its unit to the heading."""
    if (parts := split(values)) and isinstance(parts[0], list):
        return f"{str(heading).partition('[')[0]} [{parts[1]}]", parts[0]
    return str(heading), list(values)


def _check_size(cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError("", f"has over {MAX_CELLS:,} cells; export the flow sweeps alone")


def _workbook(content: bytes) -> list[tuple[str, list[list[Any]]]]:
    sheets: dict[str, list[list[Any]]] = {}
    cells = 0
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and charts that are skipped
            for name, row in _xlsx_rows(content) if content[:2] == b"PK" else _xls_rows(content):
                sheets.setdefault(name, []).append(row)
                _check_size(cells := cells + len(row) + 1)
    except InputError:
        raise
    except Exception as error:  # the readers raise errors of many kinds
        problem = f"is no workbook that can be read ({str(error) or type(error).__name__:.60})"
        raise InputError("", f"{problem}; save it as .xlsx or CSV, with no password") from None
    return list(sheets.items())


def _xlsx_rows(content: bytes) -> Iterator[tuple[str, list[Any]]]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
            problem = f"unpacks to over {MAX_UNPACKED >> 20} MiB"
            raise InputError("", f"{problem}; export the flow sweeps alone")
    for sheet in openpyxl.load_workbook(io.BytesIO(content), True, data_only=True).worksheets:
        sheet.reset_dimensions()  # some programs state the sheet's size wrongly
        yield from ((sheet.title, list(row)) for row in sheet.iter_rows(values_only=True))


def _xls_rows(content: bytes) -> Iterator[tuple[str, list[Any]]]:
    import xlrd

    plain = (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK, xlrd.XL_CELL_TEXT, xlrd.XL_CELL_NUMBER)
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)
    for sheet in book.sheets():
        for row in sheet.get_rows():  # errors and dates are stored as numbers
            yield sheet.name, [cell.value if cell.ctype in plain else "#VALUE!" for cell in row]


def _separator(lines: list[str]) -> str:
    """The one that makes the most rows of numbers. A comma or a space must do clearly better."""
    filled = [line[:10_000] for line in lines if line.strip()]
    sample = filled[:100] + filled[100 :: 1 + len(filled) // 200]

    def score(separator: str) -> float:
        rows = ([_trim(cell) for cell in _split(line, separator) if cell] for line in sample)
        counts = ((sum(bool(_readings(cell)) for cell in row), len(row)) for row in rows)
        return sum(numbers / cells for numbers, cells in counts if numbers > 1)

    scores = {each: score(each) * (3 if each in "\t;|" else 1) for each in f"\t;|,{_SPACES}"}
    return max(scores, key=lambda each: scores[each])


def _split(line: str, separator: str) -> list[str]:
    if separator == _SPACES:
        return _split_at_spaces(line)
    if '"' not in line:
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def _split_at_spaces(line: str) -> list[str]:
    """A heading keeps its words together, and its unit in brackets."""
    words = line.split()
    if sum(bool(_readings(_trim(word))) for word in words) > 1:
        return words
    line = line[:1000].strip().removeprefix("#").strip()
    parts = re.split(r"\s{2,}|\t", line) if re.search(r"\s\s|\t", line) else _HEADING.findall(line)
    return [part.strip('"') for part in parts]


def _trim(text: str) -> str:
    """Without what spreadsheets add: padding, the marks that keep a number text, a true minus."""
    text = (text if text.isascii() else text.translate(_LOOK_ALIKES)).strip()
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text.strip("'") if text[:1] == "'" else text


def _readings(text: str) -> dict[str, float]:
    """The text's value under each decimal mark that it can be read with."""
    if not text[-1:].isdigit() and not text.endswith("."):
        return {}
    return {
        mark: float(text.translate(_TO_PYTHON[mark]))
        for mark, pattern in _NUMBERS.items()
        if len(text) < 40 and pattern.fullmatch(text)
    }


def _sheet(name: str, rows: list[list[Any]], usual_mark: str = ".") -> Sheet:
    """Turn texts into numbers.

    Whether 1,234 is over a thousand is told by the other numbers of its column, or else by those
    of the sheet. Where none tells, only `usual_mark` is taken for a decimal mark.
    """
    cells = [[_as_cell(value) for value in row] for row in rows]
    readings = cache(_readings)
    marks: defaultdict[int, set[str]] = defaultdict(set)
    unsure = []
    for line, row in enumerate(cells, start=1):
        found = {c: readings(cell) for c, cell in enumerate(row) if isinstance(cell, str)}
        is_data = sum(bool(found.get(column, True)) for column in range(len(row))) > 1
        for column, values in found.items():
            if is_data and len(values) == 1:
                marks[column].update(values)
            if is_data and len(set(values.values())) > 1:
                unsure.append((line, column, str(row[column])))
            elif values:
                row[column] = next(iter(values.values()))
    anywhere = set().union(*marks.values())
    for line, column, text in unsure:
        possible, values = marks[column] or anywhere or set(usual_mark) & set(text), readings(text)
        if len(possible) != 1:
            raise InputError(
                "",
                f"line {line}: '{text}' may be {values['.']:g} or {values[',']:g}; write decimals "
                "with a point, and no mark for thousands, with commas or tabs between the columns",
            )
        cells[line - 1][column] = values[min(possible)]
    return Sheet(name, cells)


def _as_cell(value: Any) -> Cell:
    if value is None:
        return ""
    if isinstance(value, str | bool) or not hasattr(value, "__float__"):
        return _trim(str(value))
    return float(value)
