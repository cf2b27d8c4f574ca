"""gmacs.dat, which names the other three files, and the marker that ends each of them."""

from typing import NamedTuple

from crabjax.formats.admb.tokens import Tokens, quoted
from crabjax.formats.gmacs.versions import VERSIONS, VERSIONS_READ, RunLayout
from crabjax.model.sections import MOST_PHASES, MOST_YEARS

_END = "9999"


class Run(NamedTuple):
    layout: RunLayout
    data_file: str
    control_file: str
    projection_file: str
    labels: dict[str, str]  # of the weight, the number and the stock, where given
    peel: int
    last_phase: int


def read_run(tokens: Tokens) -> Run:
    if tokens.peek(4).isdigit() and len(tokens.peek(4)) == 4 and "." in tokens.peek(3):
        tokens.position = 5
        tokens.fail(f"these files are of GMACS 3.00, which is not supported; {VERSIONS_READ}")
    files = [tokens.named_file(f"the {kind} file") for kind in ("data", "control", "projection")]
    layout = _layout(tokens)
    labels = {k: tokens.word(f"the {k} label").replace("_", " ") for k in layout.labels}
    if tokens.left and tokens.numbers(layout.jitter_entries, "a jitter setting")[0]:
        tokens.warn("jitter is on, but start values are used as given; `crabjax jitter` moves them")
    peel, last_phase = 0, MOST_PHASES
    if layout.variances_and_peel:
        tokens.integers(5, "a switch for reported variances")
        peel = tokens.integer("the number of years peeled", 0, MOST_YEARS)
    if layout.run_controls:
        last_phase = tokens.integer("the last phase allowed")
        tokens.integers(2, "the evaluation limit or reference-point switch")
        if tokens.integer("the pin switch"):
            tokens.warn("the pin switch is on; to start from that file, give it as --parameters")
        tokens.integer("the verbosity")
    return Run(layout, files[0], files[1], files[2], labels, peel, last_phase)


def _layout(tokens: Tokens) -> RunLayout:
    """Each layout has its own number of entries before the end marker."""
    layouts = {
        len(run.labels) + run.jitter_entries + 6 + 5 * run.run_controls: run
        for run in (version.run for version in VERSIONS)
        if run.variances_and_peel
    }
    # An evaluation limit may be 9999 too.
    for count in sorted(layouts, reverse=True):
        if tokens.peek(count) == _END:
            return layouts[count]
    if tokens.left in (0, 2):
        return VERSIONS[0].run
    count = next((n for n in range(tokens.left) if tokens.peek(n) == _END), -1)
    tokens.position += count + 1 if count >= 0 else tokens.left
    if count < 0:
        tokens.fail(f"the file ends without its marker, {_END}; it may be cut short")
    known = ", ".join(map(str, sorted(layouts)))
    tokens.fail(
        f"there are {count} entries after the file names, and the versions that crabjax reads "
        f"have {known}. One is missing or extra, or a label has a space in it"
    )


def expect_end(tokens: Tokens) -> None:
    tokens.section = ""
    found = tokens.word(f"the end marker, {_END},")
    tokens.ended = found == _END
    if tokens.refusal or not tokens.ended:
        tokens.fail(
            f"expected the end marker {_END} but found {quoted(found)}; a value above may be "
            "extra, or a count too low"
        )
