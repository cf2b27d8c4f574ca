"""A model.toml that `extends` another model, and settings that are given for one run."""

import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from crabjax.errors import InputError, unknown
from crabjax.formats.builtin import builtin_models
from crabjax.formats.bundle import Bundle
from crabjax.formats.native import FORMAT_VERSION, KIND, data
from crabjax.formats.native.places import Places
from crabjax.formats.native.reader import TABLES, started, table_files
from crabjax.formats.tables.grid import read_bytes
from crabjax.formats.text import parse_toml
from crabjax.formats.tier_models import table_names, tier_files, tier_model_of
from crabjax.model.checking.review import impossible_in
from crabjax.model.checking.whole import model_problems, refusal
from crabjax.model.data_tables import COLUMNS, complete_tables
from crabjax.model.editing.estimates import Earlier, carried
from crabjax.model.editing.overlay import Slip, overlaid
from crabjax.model.editing.variation import varied
from crabjax.model.stock import Model
from crabjax.model.tiers.stocks import Tier4Model, TierModel


def assignments(texts: Iterable[str]) -> dict[str, Any]:
    """Each PATH=VALUE. A value that is not TOML is text, since a shell takes quotes away."""
    found = {}
    for text in texts:
        path, equals, value = (part.strip() for part in text.partition("="))
        if not (path and equals and value):
            raise InputError(f"--set takes PATH=VALUE, such as parameters.q=0.9, and not '{text}'.")
        try:
            found[path] = tomllib.loads(f"value = {value}")["value"]
        except (ValueError, RecursionError):
            if value[0] in "[{\"'":
                raise InputError(f"--set {path}: {value} is not a whole TOML value.") from None
            found[path] = value
    return found


@dataclass(frozen=True)
class Variation:
    changes: Mapping[str, Any]
    places: Places
    bundle: Bundle | None = None  # that holds its file, if it has one
    file: str = ""
    extends: str = ""

    @classmethod
    def read(cls, bundle: Bundle, file: str) -> "Variation | None":
        """None unless this file extends another model."""
        if not file.lower().endswith(".toml"):
            return None
        places = Places(bundle.shown(file), text := bundle.text(file))
        changes = parse_toml(places.file, text)
        if (extends := changes.pop("extends", None)) is None:
            return None
        if not (isinstance(extends, str) and extends.strip()):
            raise InputError(f"{places(('extends',))}: extends takes one model's name or path.")
        if changes.pop("format_version", FORMAT_VERSION) != FORMAT_VERSION:
            cause = f"this release reads format_version = {FORMAT_VERSION}"
            raise InputError(f"{places(('format_version',))}: {cause}.")
        path = Path(places.file).absolute()
        name = path.parent.resolve().name if path.name.lower() == "model.toml" else path.stem
        return cls({"name": name, **changes}, places, bundle, file, extends)

    @property
    def base(self) -> str | Path:
        if self.extends in builtin_models():
            return self.extends
        beside = Path(self.places.file).parent / Path(self.extends.replace("\\", "/")).expanduser()
        return beside if beside.exists() else Path(os.path.normpath(beside))  # or within a zip

    def over(self, base: Any) -> Any:
        changes = dict(self.changes)
        kind = base.settings.kind if isinstance(base, TierModel) else KIND  # type: ignore[attr-defined]
        try:
            if changes.pop("kind", kind) != kind:
                raise Slip(("kind",), f"the model that is varied is of the kind '{kind}'")
            return (self._of_stock if kind == KIND else self._of_tier)(base, changes)
        except Slip as slip:
            raise refusal(self.places.file, [f"{self.places(slip.path)}: {slip}"]) from None

    def _of_stock(self, base: Model, changes: dict[str, Any]) -> Model:
        largest_cvs = {
            (kind, name): series.pop("largest_cv")
            for kind in ("catch", "indices")
            if isinstance(changes.get(kind), dict)
            for name, series in changes[kind].items()
            if isinstance(series, dict) and type(series.get("largest_cv")) in (int, float)
        }
        sources, tables = self._sources(changes.pop("tables", {})), {}
        for kind in sources.keys() & COLUMNS.keys():
            sections = {"series": kind, "fleet": "fleets", "season": "seasons"}
            spelt = {
                column: [one.name for one in getattr(base, key, ())] + _keys(changes.get(key))
                for column, key in sections.items()
            }
            tables[kind] = data.read_data(kind, sources[kind], spelt, base.first_year > 999)
        whole = complete_tables(tables)
        for kind in ("catch", "indices"):  # a CV that the base model has is no slip
            known = base.tables[kind].groupby("series")["cv"].max().clip(lower=data.LARGEST_CV)
            largest_cvs = {(kind, name): cv for name, cv in known.items()} | largest_cvs
        model = varied(base, changes, {kind: whole[kind] for kind in tables})
        problems = [*data.doubtful_rows(whole, largest_cvs), *model_problems(model)]
        if problems:
            raise refusal(self.places.file, list(map(self.places.locate, problems)))
        if "start" in sources:
            model = started(model, sources["start"], self.places)
        # The base model may be one that its original program accepts, though it is impossible.
        known_already = {one.text for one in impossible_in(base.but(locate=None))}
        problems = [
            r.text for r in impossible_in(model.but(locate=None)) if r.text not in known_already
        ]
        if problems:
            raise refusal(self.places.file, list(map(self.places.locate, problems)))
        if self.bundle is None:  # the base's lines may no longer hold what is wrong
            return model.but(locate=None)
        own = {f"{model.name}/{name}": hashed for name, hashed in self.bundle.hashes.items()}
        return model.but(sources=base.sources | own, locate=self.places.locate)

    def _sources(self, named: Any) -> dict[str, Any]:
        for kind in _keys(named) if isinstance(named, dict) else [str(named)]:
            if kind not in TABLES:
                raise Slip(("tables", kind), unknown("table", kind, TABLES))
        if self.bundle is None:
            return {kind: data.File(*Bundle.holding(Path(str(p)))) for kind, p in named.items()}
        return table_files(self.bundle, self.file, named, self.places)

    def _of_tier(self, base: TierModel, changes: dict[str, Any]) -> TierModel:
        settings, tables = overlaid(base.settings, {"name": base.name, **changes}), {}
        for key, name in table_names(settings).items():
            if self.bundle is not None and self.bundle.has(Path(name).name, self.file):
                name_here = name if key in changes else Path(name).name
                tables[name] = self.bundle.read(self.bundle.find(name_here, self.file))
            elif name in base.files and key not in changes:
                tables[name] = base.files[name]
            else:
                tables[name] = read_bytes(Path(self.places.file).parent / name)
        model = tier_model_of(
            tier_files(settings, tables), Path(self.places.file).parent / base.name
        )
        if base.earlier is None or not isinstance(model, Tier4Model):
            return model
        return replace(model, earlier=Earlier(carried(base.earlier.estimates, base, model)))


def _keys(table: Any) -> list[str]:
    return list(table) if isinstance(table, dict) else []
