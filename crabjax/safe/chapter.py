"""`chapter`: the draft, its workbook and its figures, written around the author's own files."""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.text import Text

from crabjax.comparing.comparison import Comparison, compare
from crabjax.errors import InputError, InputWarning
from crabjax.inference.checks import Check, Judged
from crabjax.report.items import images_of
from crabjax.report.words import unit_words
from crabjax.results.calls import reporting
from crabjax.safe.assessed import Assessed, read_all
from crabjax.safe.document import KINDS, Document, Figure
from crabjax.safe.figures import figures, read_earlier
from crabjax.safe.outline import Outline
from crabjax.safe.prose import FOLDER, Author
from crabjax.safe.quotes import quotes
from crabjax.safe.writers.quarto import quarto_source
from crabjax.safe.writers.word import word_file
from crabjax.safe.writers.workbook import workbook_file
from crabjax.store.files import csv_text, digest, plain, replacing, to_json
from crabjax.store.folder import MANIFEST

_RECORD = "written.json"
_FORMATS = ("png", "svg", "pdf")
_DOTS_PER_INCH = 200
_MEASURES = {"biomass": "Biomass is", "numbers": "Numbers are", "size": "Size is"}


@dataclass(frozen=True)
class Chapter(Judged):
    """It is trusted if every assessment in it is."""

    folder: Path
    files: tuple[str, ...]  # within the folder
    models: tuple[str, ...]
    gaps: int  # that the author has yet to fill
    checks: tuple[Check, ...]

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        facts = {"out": str(self.folder), "files": self.files, "models": self.models}
        checks = [vars(check) for check in self.checks]
        return plain(facts | {"gaps": self.gaps, "trusted": self.trusted, "checks": checks})


def chapter(
    assessments: str | Path | Sequence[str | Path],
    out: str | Path,
    *,
    labels: Sequence[str] | None = None,
    earlier: str | Path | Sequence[str | Path] = (),
    progress: Any = True,
) -> Chapter:
    """Draft a SAFE chapter from the folders of `assess`, with the preferred model first.

    The author writes in `out/prose`, which a later run reads and never changes. `earlier` are
    result folders, or tables of assessment, year and mmb, whose MMB is drawn beside this one's.
    """
    out, every = Path(out), read_all(_paths(assessments), labels)
    if (out / MANIFEST).exists() or out.is_file():
        raise InputError(f"{out} holds other results. Give the chapter a folder of its own.")
    fitted = {one.label: one.folder for one in every if "objective" in one.summary}
    comparison: Comparison | None = None
    if len(fitted) > 1 and every[0].label in fitted:
        comparison = compare(fitted, progress=False)
    fallback = next(filter(None, (one.fallback() for one in every)), None)
    author = Author(out / FOLDER, quotes(every, fallback))
    drawn = figures(every, comparison, read_earlier(_paths(earlier)))
    document = Document(list(Outline(every, fallback, comparison, drawn, author).blocks()))
    author.check(document.numbers)

    with reporting(progress) as report:
        files = _figure_files(document, every[0], report)
    files |= {
        f"tables/{t.name}.csv": _csv(pd.DataFrame(t.columns).map(str)) for t in document.tables
    }
    files |= {
        "names.csv": _names(document, author.quotes),
        "tables.xlsx": workbook_file(document),
        "chapter.qmd": quarto_source(document).encode(),
        "chapter.docx": word_file(document),
    }
    _write(out, files)
    for name, text in author.blanks.items():
        with replacing(out / FOLDER / name) as scratch:
            scratch.write_text(text, encoding="utf-8")
    checks = tuple(
        Check("trusted", one.summary["trusted"], f"Model {one.label} {verb} its checks.", advice)
        for one in every
        for verb, advice in [
            ("passed", "")
            if one.summary["trusted"]
            else ("failed", f"See {one.folder / 'report.html'}.")
        ]
    )
    found = Chapter(
        out, tuple(sorted(files)), tuple(o.label for o in every), len(document.gaps), checks
    )
    if not found.trusted:
        warnings.warn(
            "This chapter holds results that are not to be trusted.", RuntimeWarning, stacklevel=2
        )
    return found


def _paths(given: str | Path | Sequence[str | Path]) -> list[Path]:
    return [Path(given)] if isinstance(given, str | Path) else [Path(one) for one in given]


def _figure_files(
    document: Document, one: Assessed, progress: Callable[[str, int, int], None]
) -> dict[str, bytes]:
    """Each caption gains the units that its figure turns out to have."""
    files: dict[str, bytes] = {}
    places = [i for i, block in enumerate(document.blocks) if isinstance(block, Figure)]
    for done, (place, figure) in enumerate(zip(places, document.figures, strict=True), 1):
        drawing, name = figure.plot.figure(), figure.plot.name
        labels = " ".join(text.get_text() for text in drawing.findobj(Text))
        units = {unit: kind for kind, unit in reversed(one.summary["units"].items())}
        used = (unit for unit in reversed(units) if f"({unit})" in labels)
        told = [f" {_MEASURES[units[unit]]} in {unit_words(unit)}." for unit in used]
        document.blocks[place] = replace(figure, caption=figure.caption.strip() + "".join(told))
        images = images_of(drawing, _FORMATS, _DOTS_PER_INCH)
        document.images[name] = images["png"]
        files |= {f"figures/{name}.{ending}": image for ending, image in images.items()}
        files[f"figures/{name}.csv"] = _csv(figure.plot.data)
        progress("Drawing figures", done, len(places))
    return files


def _names(document: Document, numbers: Mapping[str, str]) -> bytes:
    rows = [(f"{{{{{name}}}}}", text) for name, text in numbers.items()]
    rows += [(label, f"{KINDS[label[:3]]} {n}") for label, n in document.numbers.items()]
    return _csv(pd.DataFrame(rows, columns=["name", "gives"]))


def _csv(table: pd.DataFrame) -> bytes:
    return csv_text(table).encode()


def _write(out: Path, files: Mapping[str, bytes]) -> None:
    """A file that the last run did not write as it now is has been edited, and is set aside."""
    try:
        record = dict(json.loads((out / _RECORD).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        record = {}
    ours = [*out.glob("figures/*"), *out.glob("tables/*")]
    stale = [f"{file.parent.name}/{file.name}" for file in ours if file.is_file()]
    for name in [*files, *(name for name in stale if name in record and name not in files)]:
        file = out / name
        before = digest(file.read_bytes()) if file.is_file() else None
        if name not in files:
            if before == record[name]:
                file.unlink()
            continue
        if before not in (None, record.get(name), digest(files[name])):
            copies = (file.with_stem(f"{file.stem}-edited-{n}") for n in count(1))
            kept = file.rename(next(copy for copy in copies if not copy.exists()))
            warnings.warn(
                f"{file} was edited, so it is kept as {kept.name}.", InputWarning, stacklevel=3
            )
        with replacing(file) as scratch:
            scratch.write_bytes(files[name])
    with replacing(out / _RECORD) as scratch:
        scratch.write_text(to_json({name: digest(content) for name, content in files.items()}))
