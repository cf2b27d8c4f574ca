"""gmacs.dat, which names the other three files, and the marker that ends each of them."""

from typing import NamedTuple

from crabjax.formats.tokens import Tokens, quoted

VERSIONS_READ = "crabjax reads GMACS 2.20.32 to 2.20.34"
_END = "9999"


class Run(NamedTuple):
    data_file: str
    control_file: str
    projection_file: str
    weight_unit: str
    numbers_unit: str
    stock: str
    last_phase: int


def read_run(tokens: Tokens) -> Run:
    files = [tokens.named_file(f"the {kind} file") for kind in ("data", "control", "projection")]
    labels = [
        tokens.word(f"the {k} label").replace("_", " ") for k in ("weight", "number", "stock")
    ]
    # Version 2.20.34 has a third jitter entry.
    jitter_entries = next((n for n in (3, 2) if tokens.peek(11 + n) == _END), None)
    if jitter_entries is None:
        count = next((n for n in range(tokens.left) if tokens.peek(n) == _END), None)
        if count is None:
            tokens.position += tokens.left
            tokens.fail(f"the file ends without its marker, {_END}; it may be cut short")
        tokens.position += count + 1
        version = "3.00 or later" if count > 14 else "one before 2.20.32"
        tokens.fail(
            f"there are {count} settings after the labels, not 13 or 14. Unless one is missing or "
            f"extra, the file's version looks like {version}; {VERSIONS_READ}"
        )
    if tokens.numbers(jitter_entries, "a jitter setting")[0]:
        tokens.warn("jitter is on, but start values are used as given; `crabjax jitter` moves them")
    tokens.integers(5, "a switch for reported variances")
    if tokens.integer("the number of years peeled"):
        tokens.fail("peeling years here is not supported; set 0, and use --peel or `crabjax retro`")
    last_phase = tokens.integer("the last phase allowed")
    tokens.integers(2, "the evaluation limit or reference-point switch")
    if tokens.integer("the pin switch"):
        tokens.warn("the pin switch is on; to start from that file, give it as --parameters")
    tokens.integer("the verbosity")
    return Run(files[0], files[1], files[2], labels[0], labels[1], labels[2], last_phase)


def expect_end(tokens: Tokens, later_version: str) -> None:
    tokens.section = ""
    found = tokens.word(f"the end marker, {_END},")
    if found != _END:
        tokens.fail(
            f"expected the end marker {_END} but found {quoted(found)}. Unless a value above is "
            f"extra or a count too low, the version looks like {later_version}; {VERSIONS_READ}"
        )
