"""The fisheries and surveys of a TCSAM02 model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from crabjax.errors import InputError
from crabjax.formats.admb.building import exp_of, multiplied
from crabjax.formats.tcsam02.configuration import Configuration
from crabjax.formats.tcsam02.curves import CurveBook
from crabjax.formats.tcsam02.options import Options
from crabjax.formats.tcsam02.parameter_info import ParameterInfo, Row
from crabjax.formats.tcsam02.processes import FISHERY, LATE_FISHERY, by_years
from crabjax.model.fleets import Average, Fishing, Fleet, FromEffort, Gear
from crabjax.model.ranges import as_ranges
from crabjax.model.settings import Value


@dataclass
class FleetTranslation:
    configuration: Configuration
    info: ParameterInfo
    options: Options
    book: CurveBook
    late_years: frozenset[int] = frozenset()  # in which the fishery follows mating
    keeps_faults: bool = True

    def fleets(self) -> tuple[Fleet, ...]:
        fisheries = enumerate(self.configuration.fisheries, 1)
        surveys = enumerate(self.configuration.surveys, 1)
        return (*(self._fishery(*f) for f in fisheries), *(self._survey(*s) for s in surveys))

    def _fishery(self, number: int, name: str) -> Fleet:
        rows = [row for row in self.info.rows["fisheries"] if row.fleet == number]
        gear = [self._fishery_gear(row) for row in rows]
        handling = [rule.handling_mortality for rule in gear]
        earlier = int(self.options.years_averaged[name]) - 1
        average = Average(
            years=f"last-{earlier}:last" if earlier else "last",
            handling_years=None if earlier == 4 else "last-4:last",
            handling_mortality=handling[0] if len(set(handling)) == 1 else by_years(rows, handling),
            of="rate_at_size" if self.options.averaging[name] else "parts",
        )
        if self.late_years:
            season = LATE_FISHERY if self.configuration.last_year in self.late_years else FISHERY
            average = average.but(equilibrium_seasons=(season,), projection_seasons=(season,))
        fishing = tuple(rule for row in rows for rule in self._fishing(row, name))
        return Fleet(
            name=name, directed=number == 1, gear=tuple(gear), fishing=fishing, average=average
        )

    def _fishery_gear(self, row: Row) -> Gear:
        selectivity, retention, _ = row.extras
        if retention < 0 and self.keeps_faults:
            retention = -abs(selectivity)
        most = row.names.get("pLgtRet")
        return Gear(
            **row.rule,
            selectivity=self.book.choice(selectivity, 0.0, row.where),
            retention=self.book.choice(retention, 0.0, row.where),
            max_retention=f"logistic({most})" if most else 1.0,
            handling_mortality=row.names.get("pHM", 1.0),
        )

    def _fishing(self, row: Row, fishery: str) -> Iterator[Fishing]:
        logs = [row.names.get("pLnC"), *row.numbered("pDC"), row.names.get("pDevsLnC")]
        rate: dict[str, Any] = {"rate": exp_of(logs) or 1.0}
        if row.extras[2] > 0:
            rate = {"from_effort": self._from_effort(row, fishery)}
        for season, late in ((FISHERY, False), (LATE_FISHERY, True)):
            if years := [year for year in row.years if (year in self.late_years) == late]:
                yield Fishing(**{**row.rule, "years": as_ranges(years)}, season=season, **rate)

    def _from_effort(self, row: Row, fishery: str) -> FromEffort:
        number, scenarios = row.extras[2], self.options.effort
        scenario = scenarios[number - 1] if number <= len(scenarios) else None
        if not (scenario and scenario.fishery == fishery and scenario.classes.holds(row.classes)):
            raise InputError(
                f"{row.where}: the options file has no capture-rate scenario {number} that covers "
                "this row's fishery and crab."
            )
        settings = FromEffort(
            years=as_ranges(scenario.years), multiplier=exp_of([row.names.get("pLnEffX")]) or 1.0
        )
        own = dict(enumerate(self.info.groups["pLnEffX"], 1)).get(scenario.parameter)
        if own is None or self.info.parameters[own].phase <= 0:  # type: ignore[operator]
            return settings
        if own != row.names.get("pLnEffX"):
            raise InputError(
                f"{row.where}: scenario {number} estimates pLnEffX {scenario.parameter}; a row "
                "that uses the scenario with another pLnEffX is not supported."
            )
        return settings.but(weight=scenario.weight, component=f"effort/{fishery}/{number}")

    def _survey(self, number: int, name: str) -> Fleet:
        gear = []
        for row in (row for row in self.info.rows["surveys"] if row.fleet == number):
            availability, selectivity = row.extras
            constant = [row.names.get("pA")] * (2 if self.keeps_faults and not availability else 1)
            factors = [row.names.get("pQ"), exp_of(row.numbered("pDQ")), *constant]
            rule = Gear(
                **row.rule,
                selectivity=self.book.choice(selectivity, 0.0, row.where),
                availability=self.book.choice(availability, 1.0, row.where),
                catchability=multiplied(factors),
            )
            gear.append(rule)
        return Fleet(name=name, gear=tuple(gear))


def extra_cv(info: ParameterInfo, survey: int) -> Value:
    rows = [row for row in info.rows["surveys"] if row.fleet == survey]
    values = [exp_of([row.names.get("pLnXCV")]) or 0.0 for row in rows]
    return by_years(rows, values) if any(values) else 0.0
