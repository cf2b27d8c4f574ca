"""The general controls and the leading parameters: recruitment and the first year."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from crabjax.formats.gmacs.control.parameter_tables import (
    DEVIATION_LIMIT,
    ParameterBook,
    normal_penalty,
)
from crabjax.formats.gmacs.data_file import SHELLS
from crabjax.model.biology import (
    FirstYear,
    InitialFishing,
    InitialNumbers,
    Recruitment,
    RecruitSizes,
    StockRecruit,
)
from crabjax.model.fleets import Fleet
from crabjax.model.parameters import Penalty
from crabjax.model.sections import MOST_YEARS

UNFISHED, FISHED, FREE, SCALED, EMPTY = 0, 1, 2, 3, 5
_LOGIT_LIMIT = 100.0


@dataclass
class General:
    """The defaults stand where a version has no such control."""

    first: int = 0  # the years of recruitment deviations
    last: int = 0
    terminal: int = 0  # 1 for a terminal molt; 2 if maturing depends on the size before it
    phase: int = 0
    sex_phase: int = 0
    male_share: float = 0.5
    initial_phase: int = 0
    start: int = 0
    cell: int = 1  # the reference, under start option 3
    male_weight: float = 1.0
    curve: int = 0  # 1 for a Beverton-Holt curve
    equilibrium: int = 200  # years
    deviation_phase: int = 0
    last_phase: int | None = None
    ramp: list[float] | None = None
    size_form: int = 0
    copy_growth: int = 0


def read_general(book: ParameterBook) -> General:
    tokens, data = book.tokens, book.data
    tokens.section, general = "general controls", General()
    early, n_cells = not book.layout.block_groups, len(data.groups) * data.n_shells * data.n_bins

    def first_year() -> int:
        if early and tokens.peek() == "0":
            return tokens.integer("a year") or data.first_year
        what = "the first year of recruitment deviations"
        return tokens.integer(what, data.first_year, data.last_year)

    def last_year() -> int:
        written = tokens.integer("their last year", general.first + data.peel, data.last_written)
        return written - data.peel

    def male_weight() -> float:
        weight = tokens.number("the male weight in mature biomass", high=1)
        if weight < 0:
            tokens.depart(
                "a negative lambda is read as a weight of 1 for both sexes, as was meant. GMACS "
                f"2.20.32b to 2.20.41 weight males by {weight:g} and females by {1 - weight:g}"
            )
        return weight

    def curve() -> int:
        on = tokens.integer("the stock-recruit switch", 0, 1)
        if on and data.n_maturities == 2:
            tokens.refuse(
                "GMACS has no stock-recruit curve for two maturity classes; set this to 0"
            )
        if on and book.arithmetic.recruitment_residuals != "plain":
            tokens.refuse("this version's stock-recruit curve is not supported; set this to 0")
        return on

    readers: dict[str, Callable[[], Any]] = {
        "first": first_year,
        "last": last_year,
        "terminal": lambda: tokens.integer("the terminal molt", 0, 1 + book.layout.tcsam02_options),
        **dict.fromkeys(("phase", "sex_phase", "initial_phase", "deviation_phase"), book.phase),
        "male_share": lambda: tokens.number(
            "the male share", *((1e-9, 1 - 1e-9) if data.n_sexes == 2 else ())
        ),
        "start": lambda: tokens.code("the start option", (UNFISHED, FISHED, FREE, SCALED, EMPTY)),
        "cell": lambda: tokens.integer(
            "the reference cell", *((1, n_cells) if general.start == SCALED else ())
        ),
        "male_weight": male_weight,
        "curve": curve,
        "equilibrium": lambda: tokens.integer("the years to equilibrium", 3, 100 * MOST_YEARS),
        "last_phase": lambda: tokens.integer("the last phase allowed"),
        "ramp": lambda: tokens.numbers(4, "a year of the bias ramp").tolist(),
        "size_form": lambda: tokens.integer("the recruit size form", 0, 1),
        "copy_growth": lambda: tokens.integer("whether females copy male growth", 0, 1),
    }
    for name in book.layout.general:
        value = readers[name]() if name in readers else tokens.integer("a general control")
        if hasattr(general, name):
            setattr(general, name, value)
        if name == "start" and value == FISHED:
            tokens.warn(
                "GMACS ignores the F parameters of start option 1, so the start is unfished"
            )
    if "terminal" not in book.layout.general:
        general.terminal = data.n_maturities - 1
    book.deviation_phase = general.deviation_phase
    if general.last_phase is not None:
        book.stop_at(general.last_phase)
    return general


class Recruiting:
    def __init__(self, book: ParameterBook, general: General) -> None:
        self.book, self.general, self.data = book, general, book.data
        data, book.tokens.section = book.data, "leading parameters"
        self.deviation_years = range(general.first, general.last + 1)
        words = ["log r0", "log initial recruitment", "log mean recruitment"]
        words += ["recruit size mean", "recruit size scale"]
        words += ["recruit size mean female offset", "recruit size scale female offset"] * (
            data.n_sexes - 1
        )
        words += ["log recruitment sd", "steepness", "recruitment autocorrelation"]
        shells = [{"shell": shell} for shell in SHELLS[1:]] if data.n_shells == 2 else [{}]
        self.classes = [{**group, **shell} for group in data.groups for shell in shells]
        cells = [
            f"log initial numbers {' '.join(own.values())} bin {size_bin}"
            for own in self.classes
            for size_bin in range(1, data.n_bins + 1)
        ]
        if general.start == SCALED:
            del cells[general.cell - 1]
        extra = {FREE: cells, SCALED: cells, FISHED: [f"initial F {f}" for f in data.fleets]}
        before = len(book.parameters)
        table = book.table("T_pars_est", words + extra.get(general.start, []))
        names = list(book.parameters)[before : before + len(table)]
        self.named = dict(zip(words, names, strict=False))
        varying = {name for name, row in zip(names, table, strict=True) if set(row) != {name}}
        # Only the mean recruitment responds to its blocks or link.
        self.level = [names[0]] * len(data.years) if general.start == UNFISHED else table[2]
        for name in sorted(varying - ({names[2]} if general.start != UNFISHED else set())):
            book.tokens.warn(f"GMACS ignores the blocks or link of {name}, and so does crabjax")
        self.cells = names[len(words) :] if general.start in (FREE, SCALED) else []
        self.initial_rates = names[len(words) :] if general.start == FISHED else []
        self.estimated_cells = [name for name in self.cells if book.is_estimated(name)]
        if general.start == SCALED:
            self.cells.insert(general.cell - 1, "")

        lag = data.last_year - general.last
        self.years = f"{general.first}:" + (f"last-{lag}" if lag else "")
        self.devs = self._yearly("rec_dev_est", "recruitment devs", DEVIATION_LIMIT, general.phase)
        logit = (
            math.log(general.male_share / (1 - general.male_share))
            if 0 < general.male_share < 1
            else 0
        )
        phase = general.sex_phase if data.n_sexes == 2 else -1
        self.logits = self._yearly(
            "logit_rec_prop_est", "logit male share", _LOGIT_LIMIT, phase, logit
        )
        centred = book.is_estimated(self.logits)
        self.logit = f"{self.logits} - mean({self.logits})" if centred else self.logits

    def _yearly(self, group: str, words: str, limit: float, phase: int, start: float = 0.0) -> str:
        name = self.book.add(
            words, start=start, years=self.years, lower=-limit, upper=limit, phase=phase
        )
        self.book.place(group, (f"{name}[{year}]" for year in self.deviation_years), group)
        return name

    def recruitment(self, last_bins: list[int]) -> Recruitment:
        data, named, sizes = self.data, self.named, []
        for sex, last_bin in zip(data.sexes, last_bins, strict=True):
            mean, scale = named["recruit size mean"], named["recruit size scale"]
            if sex == "female":
                mean = f"{mean} * exp({named['recruit size mean female offset']})"
                scale = f"({scale} * exp({named['recruit size scale female offset']}))"
            rule = RecruitSizes(
                sex=sex if data.n_sexes == 2 else None,
                form="gamma_density" if self.general.size_form else "gamma",
                shape=f"{mean} / {scale}" + "^2" * self.general.size_form,
                scale=scale,
                last_bin=last_bin,
            )
            sizes.append(rule)
        factor = "2 * " * (data.n_sexes == 2)
        if data.n_sexes == 1 and self.book.arithmetic.one_sex_recruits_halved:
            factor = f"logistic({self.logits}) * "
        numbers = self.book.value([f"{factor}exp({level} + {self.devs})" for level in self.level])
        if data.n_sexes == 1:
            return Recruitment(numbers=numbers, sizes=tuple(sizes), stock_recruit=self._curve())
        share: Any = f"logistic({self.logit})"
        if self._years_without_deviations:
            share = {"all": 0.5, self.years: share}
        return Recruitment(
            numbers=numbers, male_share=share, sizes=tuple(sizes), stock_recruit=self._curve()
        )

    def _curve(self) -> StockRecruit | None:
        if not self.general.curve:
            return None
        return StockRecruit(
            form="beverton-holt",
            unfished=f"{self.data.n_sexes} * exp({self.named['log r0']})",
            steepness=self.named["steepness"],
            sd=f"exp({self.named['log recruitment sd']})",
            years=f"{self.data.first_year + 1}:last",
            autocorrelation=self.named["recruitment autocorrelation"],
            bias_correction=self._bias(self.data.first_year + 1),
            component="recruitment/deviations",
        )

    @property
    def _years_without_deviations(self) -> int:
        return len(self.data.years) - 1 - len(self.deviation_years)

    def _log_numbers(self) -> Iterator[tuple[dict[str, Any], tuple[Any, ...]]]:
        n_bins = self.data.n_bins
        for number, own in enumerate(self.classes):
            names = self.cells[number * n_bins : (number + 1) * n_bins] or [""] * n_bins
            yield own, tuple(name or 0.0 for name in names)

    def first_year(self, fleets: Sequence[Fleet], spin_up: int | None) -> FirstYear:
        start, initial = self.general.start, f"exp({self.named['log initial recruitment']})"
        if start == EMPTY:
            return FirstYear()
        if start in (UNFISHED, FISHED):
            level = f"exp({self.named['log r0']})" if start == UNFISHED else initial
            fishing = tuple(
                InitialFishing(fleet=fleet.name, rate=f"max({rate}, 0)")
                for fleet, rate in zip(fleets, self.initial_rates, strict=False)
                if fleet.fishing
            )
            return FirstYear(
                form="equilibrium", recruitment=level, fishing=fishing or None, spin_up=spin_up
            )
        rules = tuple(
            InitialNumbers(**own, numbers=tuple(f"exp({log})" if log else 1.0 for log in logs))
            for own, logs in self._log_numbers()
        )
        return FirstYear(form="given", numbers=rules, total=initial if start == SCALED else None)

    def penalties(self, weights: dict[int, float]) -> Iterator[Penalty]:
        devs, sd = self.devs, f"exp({self.named['log recruitment sd']})"
        every_year: dict[str, Any] = {"years": "first:last"}
        # Under a curve the first year has a residual of 0, and the rest are the curve's.
        own = {"of": 0.0, "years": "first"} if self.general.curve else {"of": self._residuals()}
        yield normal_penalty("recruitment/deviations", sd, **(every_year | own))
        # The builds for a terminal molt had it before the others did.
        counts = self.book.arithmetic.smooth_recruitment or self.general.terminal
        if self.book.is_estimated(devs) and counts:
            name = "penalty/recruitment_first_difference"
            yield normal_penalty(name, 1.0, of=devs, **every_year, differences=1, weight=weights[6])

        if self.book.is_estimated(self.logits):
            yield normal_penalty("recruitment/sex_ratio", 2.0, of=self.logit)
            # Centring leaves the logits' mean free. GMACS holds it by a term that it never reports.
            mean = f"mean({self.logits})"
            yield Penalty(name="anchor/mean_logit_male_share", of=mean, weight=1e4, reported=False)
        if self.data.n_sexes == 2:
            males, females = (
                f"log(sum(exp({devs}) * logistic({sign}({self.logit})))"
                f" + {self._years_without_deviations / 2})"
                for sign in ("", "-")
            )
            yield Penalty(name="penalty/sex_ratio", of=f"{females} - {males}", weight=weights[7])

        for _, logs in self._log_numbers():
            name = "penalty/initial_numbers_smoothness"
            yield normal_penalty(name, 1.0, of=logs, bins="all", differences=1, weight=weights[10])
            squared = tuple(log if log in self.estimated_cells else 0.0 for log in logs)
            if self.general.start == SCALED and any(squared):
                yield Penalty(name="initial_size_structure", of=squared, bins="all")

    def _residuals(self) -> Any:
        arithmetic, named, level = self.book.arithmetic, self.named, self.level
        kind = arithmetic.recruitment_residuals
        if kind == "none" or (kind == "of_males" and self.general.terminal):
            return 0.0
        rho, change, start = named["recruitment autocorrelation"], self.devs, ""
        if self.data.n_sexes == 2 and kind == "of_both_sexes":
            change = f"({change} + log(2))"
        elif self.data.n_sexes == 2 and kind == "of_males":
            change = f"({change} + log(2 * logistic({self._logit_in_any_year()})))"
        elif kind == "of_males" and arithmetic.one_sex_recruits_halved:
            change = f"({change} + log(logistic({self.logits})))"
        if kind == "of_males":
            start = f" + {level[0]} - {named['log r0']}"
        bias = [self._bias(self.data.first_year + lag) / 2 for lag in (0, 1)]
        opening, later = (
            f" + {b!r} * exp(2 * {named['log recruitment sd']})" if b else "" for b in bias
        )
        by_year = [
            f"{change} - {rho} * lag({change}){later}"
            + f" + {rho} * ({now} - {then})" * (now != then)
            for then, now in pairwise([level[0], *level[:-1]])
        ]
        if start or opening != later or change != self.devs:
            by_year[0] = change + start + opening
        if kind == "of_males" and not arithmetic.first_residual_from_r0:
            by_year[0] = "0"
        return self.book.value(by_year)

    def _logit_in_any_year(self) -> str:
        """It is 0 in years without a deviation, where its mean must not be taken off."""
        if self.logit == self.logits or not self._years_without_deviations:
            return self.logit
        within = f"min(year - {self.general.first - 1}, {self.general.last + 1} - year)"
        return f"{self.logit} * max(min({within}, 1), 0)"

    def _bias(self, year: int) -> float:
        if self.general.ramp is None:
            return 1.0
        begins, full, falls, ends = self.general.ramp
        if year <= begins or year > max(full, falls, ends):
            return 0.0
        if year <= full:
            return (year - begins) / (full - begins)
        return 1.0 if year <= falls else 1 - (year - falls) / (ends - falls)
