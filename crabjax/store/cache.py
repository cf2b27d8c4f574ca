"""The user's cache."""

import functools
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import platformdirs

MOST_BYTES = 2_000_000_000  # of programs; downloads are few, and are kept
_PROGRAMS = ("compiled", "programs", "versions", "rooms", "traced")  # the last is from 0.1.0


def cache_folder() -> Path:
    """Where compiled programs and downloads are kept. `CRABJAX_CACHE` overrides it."""
    return Path(os.environ.get("CRABJAX_CACHE") or platformdirs.user_cache_dir("crabjax"))


@functools.cache
def tidy_cache(folder: Path, is_whole: Callable[[bytes], bool]) -> bool:
    """Delete damaged programs, and the least used past the limit. False if it is unwritable."""
    stamp, total = folder / "checked", 0
    try:
        (folder / "compiled").mkdir(parents=True, exist_ok=True)
        checked = stamp.stat().st_mtime if stamp.exists() else 0.0
        stamp.touch()
    except OSError:
        return False
    files = []
    for file in (file for kind in _PROGRAMS for file in (folder / kind).glob("*")):
        with suppress(OSError):  # another process may be tidying too
            files.append((file, file.stat()))
    for file, facts in sorted(files, key=lambda item: -max(item[1].st_atime, item[1].st_mtime)):
        total += facts.st_size
        is_new = file.parent.name == "compiled" and facts.st_mtime >= checked
        with suppress(OSError):
            if total > MOST_BYTES or (is_new and not is_whole(file.read_bytes())):
                file.unlink()
    return True
