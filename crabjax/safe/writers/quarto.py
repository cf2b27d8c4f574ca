"""The chapter as Quarto Markdown. It holds no code, so rendering it needs neither R nor Python."""

import json
import re
from collections.abc import Iterator

from crabjax.report.words import SYMBOL
from crabjax.safe.document import (
    CITATION,
    Block,
    Cell,
    Document,
    Figure,
    Gap,
    Heading,
    Paragraph,
    Prose,
    Table,
)
from crabjax.safe.prose import FOLDER, QUOTE

_SPECIAL = re.compile(
    r"[\\`*_{}\[\]<>#|$&@~^\"]|(?<=-)-|^[-+:](?=\s|$)|^\(|((?<=^\w)|(?<=^\d\d))[.)](?=\s)"
)
_PICTURE = re.compile(r"(!\[[^\]]*\]\()(?![/\\]|\w+:)")
_FRONT = """---
title: {title}
toc: true
format:
  html:
    embed-resources: true
  docx: default
  typst:
    papersize: us-letter
    fontsize: 10pt
    include-before-body:
      - text: "#show figure.where(kind: \\"quarto-float-tbl\\"): set block(breakable: true)"
---"""


def quarto_source(document: Document) -> str:
    return "\n\n".join(text for block in document.blocks for text in _written(block)) + "\n"


def _written(block: Block) -> Iterator[str]:
    match block:
        case Heading(text, 0):
            yield _FRONT.format(title=json.dumps(_escaped(text), ensure_ascii=False))
        case Heading(text, level, new_page):
            yield from ["{{< pagebreak >}}"] * new_page
            yield f"{'#' * level} {_escaped(text)}"
        case Paragraph(text, style):
            shape = {
                "bullet": "- {}",
                "equation": "> {}",
                "alert": "::: {{.callout-important}}\n{}\n:::",
            }
            yield shape.get(style, "{}").format(_escaped(text))
        case Gap():
            yield _cell(block)
        case Prose(source, quotes):
            source = _PICTURE.sub(rf"\1{FOLDER}/", source)
            yield QUOTE.sub(lambda found: _escaped(quotes[found[1]]), source)
        case Table(printed=True):
            rules = ["-" * round(3 + 80 * share) for share in block.shares]
            rules = [f"{r}:" if n else f":{r}" for r, n in zip(rules, block.numeric, strict=True)]
            lines = [map(_cell, block.columns), rules, *(map(_cell, row) for row in block.rows)]
            yield "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
            yield f": {_escaped(block.caption)} {{#{block.label}}}"
        case Figure(plot, caption):
            yield f"![{_escaped(caption)}](figures/{plot.name}.png){{#{block.label}}}"


def _cell(cell: Cell) -> str:
    return f"[{_escaped(str(cell))}]{{.mark}}" if isinstance(cell, Gap) else _escaped(str(cell))


def _escaped(text: str) -> str:
    """Nothing in it is markup, but for its citations and symbols."""
    text = SYMBOL.sub("\\1\ue002\\2\ue002", " ".join(text.split()))
    return CITATION.sub(r"@\1", _SPECIAL.sub(r"\\\g<0>", text)).replace("\ue002", "~")
