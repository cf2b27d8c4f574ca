"""The user's cache."""

import os
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    """Where compiled programs and downloads are kept. `CRABJAX_CACHE` overrides it."""
    return Path(os.environ.get("CRABJAX_CACHE") or platformdirs.user_cache_dir("crabjax"))
