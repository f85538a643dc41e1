"""Files as people save them: any byte-order mark, UTF-8, 16 or 32, Windows-1252, any line ends."""

import codecs
import re
from pathlib import Path

from cutfem_vp.errors import InputError, suggest

MAX_NESTING = 32

_KEY_PART = re.compile(r"""[\w-]++|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?""")
_TOML_TOKEN = re.compile(
    r'''"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}|'''
    r"""'''(?:[^']|'(?!''))*+'{0,5}|#.*|"""
    rf"(?P<key>(?:{_KEY_PART.pattern})(?:[ \t]*+\.[ \t]*+(?:{_KEY_PART.pattern}))*+)"
)
"""A string of several lines, a comment, or else words and strings that are joined by dots."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # ahead of UTF-16's, which it begins with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as stream:
            too_large = path.stat().st_size > limit
            content = b"" if too_large else stream.read(limit + 1)
    except FileNotFoundError:
        alike = [p.name for p in path.parent.glob("*") if p.suffix.lower() == path.suffix.lower()]
        cure = suggest(path.name, alike) if 0 < len(alike) < 10 else "check its name and folder"
        raise InputError("", f"does not exist; {cure}") from None
    except (OSError, ValueError) as error:
        raise InputError("", f"cannot be read: {getattr(error, 'strerror', error)}") from None
    if too_large or len(content) > limit:
        raise InputError("", f"is over the limit of {limit >> 20} MiB; give a smaller file")
    return content


def decode(content: bytes) -> str:
    """The text, with plain line feeds and no marks."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    text = content.decode(encoding, "replace") if encoding else _utf8_or_windows(content)
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def mend(text: str) -> str:
    """An argument or a file's name, whose bytes an ASCII locale has left undecoded."""
    return re.sub(
        "[\udc80-\udcff]+", lambda run: decode(run[0].encode("ascii", "surrogateescape")), text
    )


def has_deep_key(toml: str) -> bool:
    """Whether a dotted key is past the nesting limit. Parsing one takes its depth squared."""
    keys = (token["key"] or "" for token in _TOML_TOKEN.finditer(toml))
    return any(len(_KEY_PART.findall(key)) > MAX_NESTING for key in keys)


def _utf8_or_windows(content: bytes) -> str:
    """Bytes that are not UTF-8 are read as Windows-1252, which includes Latin-1's letters."""
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        windows = bytes(range(128, 256)).decode("cp1252", "replace")
        escapes = dict(enumerate(windows, start=0xDC80))
        return content.decode("utf-8", "surrogateescape").translate(escapes)
