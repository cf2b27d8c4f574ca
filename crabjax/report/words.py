"""Names from a model's files as words, for labels and captions."""

import re

SYMBOL = re.compile(r"(?<![\w$])([BFT])_(MSY|OFL|max|min)(?![\w$])")
"""A letter and its subscript, such as B_MSY."""

_NAME = re.compile(r"(?<![\w$\\])([A-Za-z]\w*)(?![\w$])(?:\[([\w ]+)\])?")
_CAPITALS = {"abc", "adfg", "bsfrf", "cpue", "mfb", "mmb", "msst", "msy", "nmfs", "ofl", "tac"}
_SHOUTED = {"MALE", "FEMALE", "IMMATURE", "MATURE"}  # by TCSAM02
_SYMBOLS = {"b_msy": "B_MSY", "f_msy": "F_MSY", "f_ofl": "F_OFL", "f_max": "F_max"}


def words(text: object) -> str:
    """`nmfs_trawl` is NMFS trawl, and `devs[1990]` is devs (1990). Other text is left alone."""

    def spelt(found: re.Match[str]) -> str:
        name = _SYMBOLS.get(found[1], found[1])
        parts = [name] if SYMBOL.fullmatch(name) else filter(None, name.split("_"))
        name = " ".join(part.upper() if part in _CAPITALS else part for part in parts)
        return f"{name} ({words(found[2])})" if found[2] else name

    return _NAME.sub(spelt, str(text))


def path_words(name: object) -> str:
    """For a component of the objective or a part of the OFL, such as `catch/pot_retained`."""
    parts = [part for part in str(name).split("/") if not part.startswith("ALL_")]
    parts = [part.lower() if part in _SHOUTED else words(part) for part in parts]
    return ": ".join([parts[0], ", ".join(parts[1:])]) if len(parts) > 1 else words(name)


def unit_words(unit: str) -> str:
    return words(unit.replace("1000 ", "thousand "))
