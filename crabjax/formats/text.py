"""Bytes as text, in any encoding that Excel, R or an editor writes."""

import codecs
import math
import tomllib
from typing import Any

from charset_normalizer import from_bytes

from crabjax.errors import InputError

# In order of preference. Latin-1 takes the five bytes that cp1252 leaves undefined.
_ENCODINGS = ["utf_8", "cp1252", "latin_1", "utf_16", "utf_16_le", "utf_16_be"]


def decode(file: object, content: bytes) -> str:
    """With plain line ends, and without a byte-order mark or a closing Ctrl-Z."""
    # A table of numbers is not prose, so the library's scores for prose must decide nothing.
    found = from_bytes(
        content.removeprefix(codecs.BOM_UTF8),
        cp_isolation=_ENCODINGS,
        threshold=math.inf,
        preemptive_behaviour=False,
    )
    readings = {name: match for match in found for name in match.could_be_from_charset}
    for name in filter(readings.__contains__, _ENCODINGS):
        text = str(readings[name]).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        if "\0" not in text and ("\n" in text or not name.startswith("utf_16_")):
            return text.removeprefix("\ufeff").removesuffix("\x1a")
    raise InputError(f"{file}: this is not a text file. Save it as plain text in UTF-8.")


def parse_toml(file: object, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = " In a file name, write / for \\." * ("'\\'" in str(error))
        raise InputError(f"{file}: this is not valid TOML: {error}.{hint}") from None
