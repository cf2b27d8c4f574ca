"""The results that an author left beside a model's files."""

import posixpath
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from crabjax.errors import InputError
from crabjax.formats.admb import par_files
from crabjax.formats.admb.printed import NUMBER, Component, Printed, printed
from crabjax.formats.bundle import Bundle
from crabjax.formats.gmacs.results_file import RESULTS_FILE, Results, by_element, read_results
from crabjax.formats.gmacs.versions import VERSIONS
from crabjax.model.stock import Model

_HEADER = re.compile(
    rf"\s*#\s*Number of parameters\s*=\s*(\d+)\s+Objective function value\s*=\s*({NUMBER}|-?nan)"
)


@dataclass
class Published:
    file: Path  # of the estimates
    objective: Printed | None = None
    estimates: dict[str, Printed] | None = None  # None if they are not those of this model
    results_file: Path | None = None
    components: list[Component] = field(default_factory=list)
    b_msy: Printed | None = None
    ofl: Printed | None = None
    left_over: list[str] = field(default_factory=list)  # signs that they come from other inputs
    suspicions: list[str] = field(default_factory=list)  # weaker signs, to explain a difference


def read_estimates(model: Model, path: Path) -> dict[str, Printed]:
    """From a .par or .pin, or from the table in a Gmacsall.out."""
    if path.suffix.lower() != ".out":
        return par_files.read_printed(model, path)
    bundle, name = Bundle.holding(path)
    par_files.origin_of(model, path)
    return by_element(read_results(bundle.text(name)).estimates, model, str(path))


def stored_values(model: Model, estimates: Mapping[str, Printed]) -> dict[str, float]:
    """A fixed value that was only rounded in printing stays as the model has it."""
    stored = {name: one.value for name, one in estimates.items()}
    for name, value in fixed_values(model).items():
        if name in estimates and abs(value - stored[name]) <= 1.01 * estimates[name].rounding:
            stored[name] = value
    return stored


def fixed_values(model: Model) -> dict[str, float]:
    """As they are stored."""
    fixed = model.elements().query("phase <= 0")
    rows = zip(fixed["name"], fixed["parameter"], fixed["start"], strict=True)
    return {name: float(model.parameters[p].stored(np.asarray(start))) for name, p, start in rows}


def find_published(model: Model, parameters: Path | None = None) -> Published | None:
    """Estimates come from `parameters`, a .par or .pin with an objective, or Gmacsall.out."""
    main = model.origin.file if model.origin else None
    beside = _beside(main) if main else []
    report = next((path for path in beside if path.name.lower() == RESULTS_FILE.lower()), None)
    if parameters and parameters.suffix.lower() == ".out":
        report = parameters
    results = read_results(_text(report)) if report else None
    total = results.objective if results else None

    def rank(path: Path) -> tuple[bool, ...]:
        return path.suffix.lower() != ".par", path.stem.lower() not in ("gmacs", "tcsam02")

    fitted = [p for p in beside if p.suffix.lower() in (".par", ".pin") and _header(p)]
    # A .pin from another run is only where this one started.
    fitted = [p for p in fitted if p.suffix.lower() == ".par" or _same_run(_header(p), total)]
    file = parameters or min(fitted, key=rank, default=report if total else None)
    if file is None:
        return None
    header = _header(file)
    found = Published(file, header[1] if header else total)
    if found.objective is None:
        return None
    try:
        found.estimates = read_estimates(model, file)
    except InputError as error:
        if parameters:
            raise
        found.left_over.append(str(error))
    n_estimated = int((model.elements()["phase"] > 0).sum())
    if header and header[0] != n_estimated:
        found.left_over.append(
            f"{file.name} has {header[0]} estimated parameters, and the inputs have {n_estimated}."
        )
    if header and file.suffix.lower() == ".pin" and results is None:
        found.suspicions.append(
            f"{file.name} holds start values, so its objective may be an earlier model's."
        )
    if results and report and total and _same_run(header, total):
        found.results_file, found.components = report, results.components
        found.b_msy, found.ofl = results.b_msy, results.ofl
        _note_other_inputs(found, model, results, report.name)
    elif report and total and not parameters:
        found.left_over.append(
            f"{report.name} has the objective {total.value}, and {file.name} has "
            f"{found.objective.value}, so they are from different runs."
        )
    return found


def _beside(main: Path) -> list[Path]:
    bundle, name = Bundle.holding(main)
    folder = posixpath.dirname(name)
    return [bundle.place / other for other in bundle.names() if posixpath.dirname(other) == folder]


def _text(path: Path) -> str:
    bundle, name = Bundle.holding(path)
    return bundle.text(name)


def _header(path: Path) -> tuple[int, Printed] | None:
    bundle, name = Bundle.holding(path)
    match = _HEADER.match(bundle.head(name, 1000))
    return (int(match[1]), printed(match[2])) if match else None


def _same_run(header: tuple[int, Printed] | None, total: Printed | None) -> bool:
    if header is None or total is None:
        return True
    # The total is printed after one more evaluation, at estimates that may have been rounded.
    return abs(header[1].value - total.value) <= header[1].rounding + total.rounding + 1e-5


def _note_other_inputs(found: Published, model: Model, results: Results, name: str) -> None:
    years = (model.first_year, model.last_year)
    if results.years and results.years != years:
        found.left_over.append(
            "{} covers {} to {}, and the inputs {} to {}.".format(name, *results.years, *years)
        )

    def layouts(release: str | None) -> set[Any]:
        return {version.layout for version in VERSIONS if version.covers(release or "")}

    theirs, ours = layouts(results.release), layouts(model.origin.version if model.origin else None)
    if theirs and not theirs & ours:
        found.suspicions.append(
            f"{name} was written by GMACS {results.release}, which cannot read these inputs."
        )
