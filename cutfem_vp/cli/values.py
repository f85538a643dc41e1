"""The values of options, as people type them."""

import tomllib
from argparse import ArgumentTypeError
from typing import Any

from cutfem_vp.text import MAX_NESTING, has_deep_key


def value(text: str) -> Any:
    """A TOML value, a list of bare words in brackets, or else the text itself."""
    text = text.strip()
    if has_deep_key(text):
        raise ArgumentTypeError(f"tables may be nested {MAX_NESTING} deep")
    try:
        (parsed,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        if text.startswith("[") and text.endswith("]") and text.count("[") < 32:
            return values(text[1:-1])
        try:
            return float(text)  # TOML has no .5 or 5.
        except ValueError:
            return {"true": True, "false": False}.get(text.lower(), text)
    return parsed


def values(text: str) -> list[Any]:
    """A list of values, split at the commas that stand outside brackets and quotes."""
    parts, depth, quote = [""], 0, ""
    for character in text:
        if character in "'\"" and quote in ("", character):
            quote = "" if quote else character
        elif not quote:
            depth += (character in "[{(") - (character in "]})")
        if character == "," and not depth and not quote:
            parts.append("")
        else:
            parts[-1] += character
    return [value(part) for part in parts if part.strip()]


def _split(text: str, example: str) -> tuple[str, str]:
    key, _, rest = text.partition("=")
    if not key.strip() or not rest.strip():
        raise ArgumentTypeError(f"{text!r:.60} needs a key and a value; write it like {example}")
    return key.strip(), rest


def setting(text: str) -> tuple[str, Any]:
    key, rest = _split(text, "bingham=10")
    return key, value(rest)


def variation(text: str) -> tuple[str, list[Any]]:
    key, rest = _split(text, "bingham=1,10,100")
    return key, values(rest)


def petsc_option(text: str) -> tuple[str, str | None]:
    key, _, rest = text.partition("=")
    return key.lstrip("-"), rest or None


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ArgumentTypeError(f"should be one number, not {text!r:.60}") from None


def numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in words(text.strip("[]() "))]
    except ValueError:
        raise ArgumentTypeError(
            f"should be numbers with commas between, not {text!r:.60}"
        ) from None


def words(text: str) -> list[str]:
    return text.lower().replace(",", " ").split()


def names(text: str) -> list[str]:
    """They keep their spelling, and may have spaces."""
    return [part.strip() for part in text.split(",") if part.strip()]


def target(text: str) -> tuple[str, Any]:
    key, rest = _split(text, "flow_rate=0.3")
    return key, value(rest)


def direction(text: str) -> str | list[float]:
    return text if text.isalpha() else numbers(text)
