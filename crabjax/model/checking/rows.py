"""Whether the rows of a model's tables are likely, each beside the others."""

from collections.abc import Iterator
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from crabjax.model.checking.remarks import (
    LARGEST_CATCH,
    ODD,
    SMALLEST_CATCH,
    Remark,
    far_years,
    odd_values,
    year_out_of_order,
)
from crabjax.model.checking.tables import in_model_years, places
from crabjax.model.checking.values import Values
from crabjax.model.observations import KINDS, YEARLY
from crabjax.model.ranges import as_ranges
from crabjax.model.stock import Model

# Published models have larger jumps than `ODD`, which their authors have long since seen.
_ODD_IF_IMPORTED = {**dict.fromkeys(ODD, 200), "index": 8}
_RUN = 5  # years, for a pattern to be a habit

Series = tuple[str, Any, pd.DataFrame]


def empty_samples(model: Model) -> Iterator[Remark]:
    """A composition of zeros is fitted as if it were a sample. A part of one may be empty."""
    rows = _table(model, "size_compositions")
    fitted = {s.name: s.joined_to or s.name for s in model.size_compositions if s.weight}
    rows = rows[in_model_years(model, "size_compositions", rows)]
    samples = rows.groupby([rows["series"].map(fitted), "year", "season"], sort=False)
    found = samples.agg(total=("value", "sum"), n=("sample_size", "max"), where=("where", "first"))
    for name, year, _, _, n, where in found.query("total == 0 and n > 0").reset_index().to_numpy():
        yield Remark(
            f"{where}: the composition of {name} in {year} is all zeros, with a sample size of "
            f"{n:g}. Delete its rows, or set that to 0.",
            impossible=True,
        )


def unlikely_rows(values: Values) -> Iterator[Remark]:
    model = values.model
    every = list(_series(model))
    for kind, series, rows in every:
        yield from _left_out(model, kind, series, rows)
        yield from _increments(series.name, rows) if kind == "increments" else ()
    fitted = [
        (kind, series, rows[in_model_years(model, kind, rows)])
        for kind, series, rows in every
        if series.weight and kind in YEARLY
    ]
    fitted = [one for one in fitted if len(one[2])]
    if not fitted:
        return
    yield from far_years(pd.concat([rows[["year", "where"]] for _, _, rows in fitted]))
    odd = ODD if model.origin is None else _ODD_IF_IMPORTED
    for kind, series, rows in fitted:
        yield from year_out_of_order(rows, f"the {kind} of {series.name}")
        if kind == "size_compositions":
            yield from _compositions(series.name, rows, odd["sample_size"])
        elif not rows["year"].duplicated().any():
            # Bycatch and the catch of a nearly closed fishery can be as small as they like.
            what, name = "index" if kind == "indices" else "catch", series.name
            yield from odd_values(
                rows, "value", f"the {what} {name}", odd[what], None if what == "index" else np.inf
            )
            yield from odd_values(rows, "cv", f"the cv of {name}", odd["cv"])
    yield from _lone_gaps(model, fitted)
    yield from _scales(values, fitted)


def _table(model: Model, kind: str) -> pd.DataFrame:
    table = model.tables[kind]
    return table.assign(where=places(kind, table))


def _series(model: Model) -> Iterator[Series]:
    for kind in KINDS:
        table = _table(model, kind)
        table = table[table["use"] > 0] if "use" in table else table
        for series in getattr(model, kind):
            yield kind, series, table[table["series"] == series.name]


def _left_out(model: Model, kind: str, series: Any, rows: pd.DataFrame) -> Iterator[Remark]:
    outside = rows[~in_model_years(model, kind, rows)]
    what = f"the {kind} series '{series.name}'"
    if rows.empty and series.weight:
        yield Remark(f"{kind}.{series.name}: {what} has no rows in use.")
    elif len(outside) and series.weight and kind != "tags":
        years = as_ranges(sorted(set(outside["year"])))
        yield Remark(
            f"{outside['where'].iloc[0]}: {what} has rows outside the model's years: {years}. "
            "They are left out."
        )


def _increments(name: str, rows: pd.DataFrame) -> Iterator[Remark]:
    shares = rows["increment"] / rows["size"]
    if len(rows) and (shares.max() > 2 or shares.median() < 0.02):
        row = rows.iloc[int(shares.argmax())]
        yield Remark(
            f"{row['where']}: the increments of {name} reach {row['increment']:g}, at a size of "
            f"{row['size']:g}. A molt usually adds a tenth to a half."
        )


def _compositions(name: str, rows: pd.DataFrame, factor: float) -> Iterator[Remark]:
    samples = rows.groupby("year", as_index=False).agg(
        total=("value", "sum"), n=("sample_size", "max"), where=("where", "first")
    )
    yield from odd_values(samples, "n", f"the sample size of {name}", factor, below=np.inf)
    shares = samples[(samples["total"] > 0) & (samples["n"] > 0)]
    for whole in (1, 100):
        off = (shares["total"] / whole - 1).abs()
        if len(shares) >= _RUN and (off <= 0.02).mean() >= 0.8:
            for year, total, _, where in shares[off > 0.05].to_numpy():
                yield Remark(
                    f"{where}: the composition of {name} in {year} adds up to {total:.3g}, and "
                    f"those of other years to {whole}. Is a bin missing or mistyped?"
                )


def _lone_gaps(model: Model, fitted: list[Series]) -> Iterator[Remark]:
    """A year that one table lacks, where the others show that it should have it."""
    catch, surveys = (_table(model, kind) for kind in ("catch", "indices"))
    later = surveys[surveys["year"].between(catch["year"].max() + 2, model.last_year + 1)]
    if len(catch) and (last := catch["year"].max()) < model.last_year:
        where = later["where"].iloc[-1] if len(later) else "last_year"
        years = as_ranges(range(last + 1, model.last_year + 1))
        yield Remark(
            f"{where}: the model runs to {model.last_year}, but no fleet has a catch in {years}, "
            "so nothing is fished then. Add the catch, or set last_year."
        )
    if model.origin is not None:
        return  # these programs' tables have their own counts of rows
    said = set()
    written = {
        (kind, name): set(years.unique())
        for kind in YEARLY
        for name, years in model.tables[kind].groupby("series")["year"]
    }
    for (kind, series, _), (other_kind, other, others) in permutations(fitted, 2):
        own, theirs = written[kind, series.name], set(others["year"].unique())
        # Every sample of sizes comes with a total, though a total need not have a sample.
        same = series.fleet == other.fleet and (kind != "size_compositions" or own < theirs)
        if same and len(theirs - own) == 1 and len(theirs & own) >= _RUN:
            year = (theirs - own).pop()
            if year > min(own) and (kind, series.name, year) not in said:
                said.add((kind, series.name, year))
                yield Remark(
                    f"{kind}.{series.name}: there is no row for {year}, the only year of "
                    f"{other_kind}.{other.name} that has none. Is one missing or mistyped?"
                )


def _scales(values: Values, fitted: list[Series]) -> Iterator[Remark]:
    """Catches against the stock that the surveys of known catchability saw."""
    model = values.model
    weights = np.concatenate([values(rule.weight).max(1) for rule in model.weights])
    heavy = float(np.median(weights[weights > 0])) if (weights > 0).any() else np.nan

    def biomass(series: Any, rows: pd.DataFrame) -> float:
        return rows["value"].max() * (heavy if series.measure == "numbers" else 1.0)

    seen = []
    for kind, series, rows in fitted:
        if kind == "indices" and series.measure == "biomass":
            gear = [values(rule.catchability).max() for rule in model.fleet(series.fleet).gear]
            if 0.1 <= max(gear, default=0) * values(series.catchability).max() <= 2:
                seen.append((biomass(series, rows), series.name))
    if not seen:
        return
    (stock, survey), landed = max(seen), []
    than = f"the largest biomass in the index {survey}. Check the units of both."
    for kind, series, rows in fitted:
        if kind == "catch":
            where, most = rows["where"].iloc[rows["value"].argmax()], biomass(series, rows)
            landed += [(most, where)] * model.fleet(series.fleet).directed
            if (ratio := most / stock) > LARGEST_CATCH:
                yield Remark(f"{where}: the catch {series.name} reaches {ratio:,.0f} times {than}")
    if landed and 0 < (ratio := max(landed)[0] / stock) < SMALLEST_CATCH:
        cause = f"the directed catch is never above 1/{1 / ratio:,.0f} of {than}"
        yield Remark(f"{max(landed)[1]}: {cause}")
