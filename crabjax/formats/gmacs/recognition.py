"""Finds the versions of GMACS that a folder's files could be, by reading them as each."""

import functools
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from crabjax.errors import DepartureWarning, InputError, InputWarning
from crabjax.formats.admb.tokens import Tokens, located
from crabjax.formats.bundle import Bundle
from crabjax.formats.gmacs.data_file import read_data_file
from crabjax.formats.gmacs.projection_file import read_projection
from crabjax.formats.gmacs.reader import read_model
from crabjax.formats.gmacs.results_file import RESULTS_FILE, named_release
from crabjax.formats.gmacs.run_file import Run, read_run
from crabjax.formats.gmacs.versions import VERSIONS, VERSIONS_READ, Version, release_number
from crabjax.model.stock import Model

_COMMENT = re.compile(r"#.*")


class _Attempt(NamedTuple):
    """What came of reading a file in one layout."""

    result: Any  # or the InputError
    progress: tuple[int, bool, int]  # the files passed; in the next, its end or the values read
    warnings: list[warnings.WarningMessage]


def read_gmacs(bundle: Bundle, name: str, chosen: str | None = None) -> Model:
    run = read_run(Tokens(bundle, name, comments_anywhere=True))
    hints: dict[str, str | None] = {"option": chosen} if chosen else _hints(bundle, name, run)
    versions = _in_order_of_likelihood(_named(chosen) if chosen else VERSIONS, run, hints)
    files, failures = _Files(bundle, run), dict[Any, tuple[Version, _Attempt]]()
    for version in (version for version in versions if version.layout not in failures):
        attempt = files.read(version)
        if isinstance(attempt.result, InputError):
            failures[version.layout] = version, attempt
            continue
        for one in attempt.warnings:
            warnings.warn(one.message, stacklevel=2)
        rivals = [v for v in versions if v.run == version.run and not chosen] or [version]
        # One version of each layout stands for the rest, which differ only in their arithmetic.
        first_of = {v.layout: v for v in reversed(rivals)}
        possible = [v for v in rivals if isinstance(files.read(first_of[v.layout]).result, Model)]
        if version.run != run.layout:
            _warn(f"{bundle.shown(name)} has the layout of another version than the files it names")
        # Reports and `verify` repeat these, without the place.
        departures = (str(w.message) for w in attempt.warnings if w.category is DepartureWarning)
        notes = [text.partition(": ")[2] for text in departures]
        model = attempt.result.but(notes=tuple(note[0].upper() + note[1:] for note in notes))
        return _told(model, version, possible, hints, bundle.shown(name))
    version, attempt = max(failures.values(), key=lambda failure: failure[1].progress)
    message = f"{attempt.result}{_how_it_was_read(version, attempt, failures, hints)}"
    others = (v for v in VERSIONS if chosen and v.run == run.layout)
    if fitting := [v.first for v in others if isinstance(files.read(v).result, Model)]:
        message += f" They have the layout of {', '.join(fitting)}."
    raise InputError(message)


class _Files:
    """Reads each file once for each of its layouts."""

    def __init__(self, bundle: Bundle, run: Run) -> None:
        self.run = run
        self.tokens = functools.cache(functools.partial(Tokens, bundle, comments_anywhere=True))
        self._done: dict[Any, _Attempt] = {}

    def read(self, version: Version) -> _Attempt:
        run = self.run
        data = self._attempt(0, run.data_file, read_data_file, version.data, run.peel)
        if isinstance(data.result, InputError):
            return data
        projection = self._attempt(
            1, run.projection_file, read_projection, version.projection, data.result
        )
        if isinstance(projection.result, InputError):
            return projection
        model = self._attempt(
            2, run.control_file, read_model, version, run, data.result, projection.result
        )
        return model._replace(warnings=data.warnings + projection.warnings + model.warnings)

    def _attempt(
        self, stage: int, file: str, read: Callable[..., Any], layout: Any, *known: Any
    ) -> _Attempt:
        key = (stage, layout, *(id(one) for one in known))
        if key not in self._done:
            tokens = self.tokens(file).rewound()
            with warnings.catch_warnings(record=True) as given:
                warnings.simplefilter("always")
                try:
                    with located(tokens.file):
                        result = read(tokens, layout, *known)
                except InputError as error:
                    result = InputError(tokens.refusal) if tokens.refusal else error
            self._done[key] = _Attempt(
                result, (stage, tokens.ended, max(tokens.position, tokens.furthest)), given
            )
        return self._done[key]


def _hints(bundle: Bundle, name: str, run: Run) -> dict[str, str | None]:
    """The releases that the author's results and comments name, the better evidence first."""
    results = bundle.head(bundle.find(RESULTS_FILE, name)) if bundle.has(RESULTS_FILE, name) else ""
    texts = (bundle.head(file) for file in (run.control_file, run.data_file, name))
    comments = "\n".join(comment for text in texts for comment in _COMMENT.findall(text))
    return {"stamp": named_release(results.partition("\n")[0]), "comment": named_release(comments)}


def _named(release: str) -> list[Version]:
    if versions := [version for version in VERSIONS if version.covers(release)]:
        return versions
    cause = "is not supported" if release_number(release) else "is not a version, such as 2.20.14"
    raise InputError(f"GMACS {release} {cause}; {VERSIONS_READ}.")


def _in_order_of_likelihood(versions: Any, run: Run, hints: dict[str, str | None]) -> list[Version]:
    """Where nothing else decides, the newest that has been checked."""

    def rank(version: Version) -> tuple[Any, ...]:
        hinted = [(version.covers(hint or ""), version.name == hint) for hint in hints.values()]
        return version.run == run.layout, *hinted, version.checked, VERSIONS.index(version)

    return sorted(versions, key=rank, reverse=True)


def _told(
    model: Model, version: Version, possible: list[Version], hints: dict[str, str | None], file: str
) -> Model:
    evidence, release = next(
        ((kind, hint) for kind, hint in hints.items() if hint and version.covers(hint)),
        ("grammar" if len(possible) == 1 else "assumption", version.name),
    )
    doubts, stamp = [], hints.get("stamp")
    if not version.checked:
        doubts.append(
            f"The arithmetic of GMACS {release} has not been checked against results of that "
            "version. Check this model with `crabjax verify` before you rely on it"
        )
    if stamp and not any(known.covers(stamp) for known in VERSIONS):
        doubts.append(
            f"{RESULTS_FILE} was written by GMACS {stamp}, whose arithmetic crabjax does not know. "
            f"The files are read as {release}; check them with `crabjax verify`"
        )
    for doubt in doubts:
        _warn(f"{file}: {doubt[0].lower() if doubt.startswith('The') else doubt[0]}{doubt[1:]}")
    assert model.origin is not None
    names = tuple(release if v is version else v.name for v in sorted(possible, key=VERSIONS.index))
    origin = model.origin.but(version=release, evidence=evidence, possible=names)
    return model.but(origin=origin, notes=(*(f"{doubt}." for doubt in doubts), *model.notes))


def _how_it_was_read(
    version: Version,
    attempt: _Attempt,
    failures: dict[Any, tuple[Version, _Attempt]],
    hints: dict[str, str | None],
) -> str:
    if chosen := hints.get("option"):
        return f" The files were read as GMACS {chosen}, as asked."
    if attempt.progress[1]:
        return ""
    for kind, hint in hints.items():
        if hint and not any(known.covers(hint) for known in VERSIONS):
            source = RESULTS_FILE if kind == "stamp" else "A comment"
            return f" {source} names GMACS {hint}, which is not supported; {VERSIONS_READ}."
    if all(str(other.result) == str(attempt.result) for _, other in failures.values()):
        return ""
    alike = [v for v in VERSIONS if v.layout == version.layout]
    releases = " to ".join(dict.fromkeys([alike[0].first, alike[-1].last]))
    return f" No known layout fits the files, and that of GMACS {releases} gets the furthest."


def _warn(message: str) -> None:
    warnings.warn(f"{message}.", InputWarning, stacklevel=3)
