"""The control file's catchabilities and extra CVs, and the index series that they make."""

from typing import Any

from crabjax.errors import InputError
from crabjax.formats.gmacs.control.parameter_tables import Changes
from crabjax.formats.gmacs.data_file import FATES, MATURITIES
from crabjax.formats.gmacs.observations import MEASURES, Observations, grouped
from crabjax.model.observations import IndexSeries


class Indices:
    def __init__(self, series: Observations) -> None:
        self.series, self.book, self.data = series, series.book, series.data
        self.catchability: list[Any] = []

    def read(self) -> None:
        tokens, tables = self.book.tokens, self.data.indices
        tokens.section = "catchability"
        controls, emphasis = [], []
        for earlier in range(len(tables)):
            emphasis.append(self._emphasis())
            controls.append(self._change_controls(earlier))
        self.catchability = self._changing("survey_q", "q", "linear", controls)
        tokens.section = "extra CV"
        controls = [self._change_controls(earlier) for earlier in range(len(tables))]
        extra_cvs = self._changing("log_add_cv", "extra cv", "log", controls)
        self._add_indices(emphasis, [{"extra_cv": extra_cv} for extra_cv in extra_cvs])

    def read_early(self) -> None:
        """Before 2.20 an index has one row for its catchability and one for an extra CV."""
        book, tokens, numbers = self.book, self.book.tokens, range(1, len(self.data.indices) + 1)
        tokens.section, emphasis = "catchability", []
        for number in numbers:
            self.catchability.append(book.row("survey_q", self._words(number, "q")))
            emphasis.append(self._emphasis())
        tokens.section = "extra CV"
        rows = [book.read_row("an extra CV", phase_fourth=True) for _ in numbers]
        links = list(numbers)
        if book.layout.index_cv_links:
            links = tokens.integers(len(rows), "the extra CV that an index uses", 0, len(rows))
        names: list[Any] = [0.0]
        for number, row, link in zip(numbers, rows, links, strict=True):
            row = row if link else row._replace(phase=-1)
            names.append(book.define("log_add_cv", self._words(number, "extra cv"), row, "log"))
        errors: list[dict[str, Any]] = [{"extra_cv": names[link]} for link in links]
        if book.arithmetic.extra_cv_inside_cv:
            errors = [
                {**error, "extra_cv_adds_to": "cv", "precision": 1.0}
                if book.is_estimated(error["extra_cv"])
                else {"precision": precision**2}
                for error, (precision, _) in zip(errors, emphasis, strict=True)
            ]
        self._add_indices(emphasis, errors)

    def _emphasis(self) -> tuple[float, float]:
        self.book.unsupported("analytic catchabilities")
        tokens = self.book.tokens
        return tokens.number("an index's lambda", 1e-30), tokens.number("its weight", 0)

    def _add_indices(
        self, emphasis: list[tuple[float, float]], errors: list[dict[str, Any]]
    ) -> None:
        for number, (table, (precision, weight)) in enumerate(
            zip(self.data.indices, emphasis, strict=True), 1
        ):
            keys = ["fleet", "sex", "maturity", "unit", "kind", "cv_number"]
            for (fleet, sex, maturity, unit, kind, cv_number), rows in grouped(table, keys):
                if sex == 0 and self.data.n_sexes == 2:
                    raise InputError(
                        f"{rows['where'].iloc[0]}: an index of both sexes is not supported, "
                        "because GMACS miscalculates it. Give a row for each sex."
                    )
                series = IndexSeries(
                    **self.series.identity(
                        "index", number, fleet, MATURITIES[maturity], self.series.sex(sex)
                    ),
                    weight=weight,
                    fate=FATES[kind - 1],
                    measure=MEASURES[unit],
                    sex=self.series.sex(sex),
                    maturity=MATURITIES[maturity],
                    catchability=self.catchability[number - 1],
                    **{"precision": precision, **errors[cv_number - 1]},
                )
                self.series.add("indices", series, rows, ["value", "cv", "timing"])

    def _change_controls(self, earlier: int) -> tuple[int, Changes]:
        mirror = self.book.tokens.integer("the earlier index that it mirrors", 0, earlier)
        return mirror, self.book.changes(has_function=False)

    def _words(self, number: int, meaning: str) -> str:
        table = self.data.indices[number - 1]
        fleet = self.data.fleets[table["fleet"].iloc[0] - 1] if len(table) else ""
        return f"{fleet} index {number} {meaning}"

    def _changing(
        self, group: str, meaning: str, scale: str, controls: list[tuple[int, Changes]]
    ) -> list[Any]:
        book, values = self.book, list[Any]()
        for number, (mirror, changes) in enumerate(controls, 1):
            if mirror:
                values.append(values[mirror - 1])
                continue
            words, starts = self._words(number, meaning), (b.start for b in changes.blocks)
            names = [book.row(group, f"{words} {y}", scale) for y in ("", *starts)]
            by_year = [names[k] for k in book.block_numbers(changes.blocks)]
            in_year = book.linked(group, words, changes, logged=scale == "log")
            if changes.link == 3 and scale == "log":
                book.tokens.refuse("GMACS has no link 3 for an extra CV")
            for row, year in enumerate(self.data.years if changes.link else ()):
                stored = in_year(f"log({by_year[row]})" if scale == "log" else by_year[row], year)
                by_year[row] = f"exp({stored})" if scale == "log" else stored
            values.append(book.value(by_year))
        return values
