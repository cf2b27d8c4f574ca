"""The models that ship with the package, each a folder with a `model.toml`."""

from pathlib import Path

_FOLDER = Path(__file__).parents[1] / "models"


def builtin_models() -> dict[str, Path]:
    """Each model's `model.toml`, by name."""
    return {path.parent.name: path for path in sorted(_FOLDER.glob("*/model.toml"))}


def find_model(model: str | Path) -> Path:
    """A built-in model's file, or else the path as given.

    A built-in name wins over a folder of that name, which may well hold its results.
    Write `./name` for the folder.
    """
    return builtin_models().get(model, Path(model)) if isinstance(model, str) else model
