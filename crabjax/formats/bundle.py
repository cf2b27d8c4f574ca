"""The files of one model, in a folder or a zip, found as Windows would find them.

A zip is read in memory and never unpacked, so no entry can write anywhere.
"""

import hashlib
import posixpath
import zipfile
import zlib
from pathlib import Path

from crabjax.errors import InputError
from crabjax.formats.text import decode

LARGEST_FILE = 20_000_000
LARGEST_UNPACKED_ZIP = 200_000_000
MOST_ZIP_ENTRIES = 2000

_ZIP_FAILURES = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)


class Bundle:
    """Names are relative to the folder or zip, with forward slashes."""

    def __init__(self, place: Path) -> None:
        self.place = place
        self.hashes: dict[str, str] = {}
        self._entries = None if place.is_dir() else _zip_entries(place)

    @classmethod
    def holding(cls, path: Path) -> tuple["Bundle", str]:
        """The bundle of a file, and its name there. The path may lead into a zip."""
        for parent in path.parents:
            if parent.is_file() and parent.suffix.lower() == ".zip":
                bundle = cls(parent)
                return bundle, bundle.find(path.relative_to(parent).as_posix())
        if not path.parent.is_dir():
            raise InputError(f"{path}: there is no such file or folder.")
        bundle = cls(path.parent)
        return bundle, bundle.find(path.name)

    def shown(self, name: str) -> str:
        return str(self.place / name)

    def names(self) -> list[str]:
        """The files of a zip; of a folder, its own and those one level down."""
        if self._entries is not None:
            return sorted(self._entries)
        found = [*self.place.glob("*"), *self.place.glob("*/*")]
        names = (path.relative_to(self.place).as_posix() for path in found if path.is_file())
        return sorted(name for name in names if not _is_clutter(name))

    def find(self, name: str, beside: str = "", named_at: str | None = None) -> str:
        """The file that `beside` means by `name`, whatever its letter case and separators."""
        wanted = _beside(name, beside)
        matches = self._matches(wanted)
        if wanted in matches or len(matches) == 1:
            return wanted if wanted in matches else matches[0]
        if matches:
            cause = f"'{name}' could be {' or '.join(matches)}, which differ only in letter case"
        elif named_at is None:
            raise InputError(f"{self.shown(wanted)}: there is no such file or folder.")
        else:
            cause = f"the file '{name}' is missing from {self.shown(posixpath.dirname(wanted))}"
        raise InputError(f"{named_at or self.place}: {cause}.")

    def has(self, name: str, beside: str) -> bool:
        return bool(self._matches(_beside(name, beside)))

    def head(self, name: str, length: int = 65536) -> str:
        """The start of a file, to tell what kind it is; nothing if it cannot be read."""
        try:
            return decode(name, self._read(name, length))
        except InputError:
            return ""

    def read(self, name: str) -> bytes:
        content = self._read(name, LARGEST_FILE + 1)
        if len(content) > LARGEST_FILE:
            limit = LARGEST_FILE // 1_000_000
            raise InputError(f"{self.shown(name)}: a model's file may be at most {limit} MB.")
        self.hashes[name] = hashlib.sha256(content).hexdigest()
        return content

    def text(self, name: str) -> str:
        return decode(self.shown(name), self.read(name))

    def _read(self, name: str, most: int) -> bytes:
        try:
            if self._entries is None:
                with (self.place / name).open("rb") as file:
                    return file.read(most)
            with zipfile.ZipFile(self.place) as archive, archive.open(self._entries[name]) as entry:
                return entry.read(most)
        except (OSError, ValueError, *_ZIP_FAILURES) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"{self.shown(name)}: the file cannot be read ({cause}).") from None

    def _matches(self, wanted: str) -> list[str]:
        if self._entries is not None:
            return [name for name in self._entries if name.lower() == wanted.lower()]
        try:
            if (self.place / wanted).is_file():
                return [wanted]
            found = [Path()]
            for part in Path(wanted).parts:
                found = [path / name for path in found for name in self._like(path, part)]
            return sorted(path.as_posix() for path in found if (self.place / path).is_file())
        except (OSError, ValueError):
            return []

    def _like(self, folder: Path, name: str) -> list[str]:
        if name in ("..", "/"):
            return [name]
        return [p.name for p in (self.place / folder).iterdir() if p.name.lower() == name.lower()]


def _beside(name: str, other: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(other), name.replace("\\", "/")))


def _is_clutter(name: str) -> bool:
    return any(part == "__MACOSX" or part.startswith(".") for part in name.split("/"))


def _zip_entries(path: Path) -> dict[str, zipfile.ZipInfo]:
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
    except (OSError, ValueError, *_ZIP_FAILURES):
        raise InputError(f"{path}: this is not a whole zip file.") from None
    if len(entries) > MOST_ZIP_ENTRIES:
        raise InputError(f"{path}: a zip may hold at most {MOST_ZIP_ENTRIES} files.")
    if sum(entry.file_size for entry in entries) > LARGEST_UNPACKED_ZIP:
        limit = LARGEST_UNPACKED_ZIP // 1_000_000
        raise InputError(f"{path}: a zip may unpack to at most {limit} MB.")
    named = {
        posixpath.normpath(e.filename.replace("\\", "/")): e for e in entries if not e.is_dir()
    }
    for name in named:
        if name.startswith(("/", "../")):
            raise InputError(f"{path}: the entry '{name}' points outside the zip.")
    return {name: entry for name, entry in named.items() if not _is_clutter(name)}
