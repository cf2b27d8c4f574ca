"""The general controls and the leading parameters: recruitment and the first year."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from crabjax.formats.gmacs.data_file import SHELLS
from crabjax.formats.gmacs.parameter_tables import DEVIATION_LIMIT, ParameterBook, normal_penalty
from crabjax.model.biology import FirstYear, InitialNumbers, Recruitment, RecruitSizes
from crabjax.model.parameters import Penalty
from crabjax.model.stock import MOST_YEARS

UNFISHED, FISHED, FREE, SCALED, EMPTY = 0, 1, 2, 3, 5
_LOGIT_LIMIT = 100.0


@dataclass
class General:
    deviation_years: range
    terminal_molt: bool
    deviation_phase: int
    sex_ratio_phase: int
    male_share: float
    start: int
    reference_cell: int
    male_weight: float
    equilibrium_years: int
    ramp: list[float]
    size_form: int
    females_copy_growth: bool


def read_general(book: ParameterBook, count: int) -> General:
    """`count` is 19, or 18 in version 2.20.32."""
    tokens, data = book.tokens, book.data
    tokens.section = "general controls"
    first = tokens.integer(
        "the first year of recruitment deviations", data.first_year, data.last_year
    )
    years = range(first, tokens.integer("their last year", first, data.last_year) + 1)
    if tokens.peek() == "2":
        tokens.fail("terminal molt 2 is not supported; the version looks like 2.20.35 or later")
    terminal = tokens.integer("the terminal-molt switch", 0, 1) == 1
    if terminal and data.n_maturities == 1:
        tokens.fail("a terminal molt needs two maturity classes")
    if not terminal and data.n_maturities == data.n_shells == 2:
        tokens.fail("maturity and shell classes with no terminal molt are not supported")
    phases = book.phase(), book.phase()
    share = tokens.number("the male share", *((1e-9, 1 - 1e-9) if data.n_sexes == 2 else ()))
    start = tokens.choice("a start option", {str(k): k for k in (0, 1, 2, 3, 5)})
    if start == FISHED:
        tokens.warn("GMACS ignores the F parameters of start option 1, so the start is unfished")
    n_cells = data.n_sexes * data.n_maturities * data.n_shells * data.n_bins
    cell = tokens.integer("the reference cell", *((1, n_cells) if start == SCALED else ()))
    male_weight = tokens.number("the male weight in mature biomass", 0, 1)
    book.unsupported("stock-recruit curves")
    tokens.integer("the sex-ratio switch")
    spin_up = tokens.integer("the years to equilibrium", 3, 100 * MOST_YEARS)
    book.deviation_phase = book.phase()
    ramp = tokens.numbers(4, "a year of the bias ramp").tolist()
    form = tokens.integer("the recruit size form", 0, 1)
    copy = count == 19 and tokens.integer("whether females copy male growth", 0, 1) == 1
    return General(
        years, terminal, *phases, share, start, cell, male_weight, spin_up, ramp, form, copy
    )


class Recruiting:
    def __init__(self, book: ParameterBook, general: General) -> None:
        self.book, self.general, self.data = book, general, book.data
        data, book.tokens.section = book.data, "leading parameters"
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
            del cells[general.reference_cell - 1]
        extra = {FREE: cells, SCALED: cells, FISHED: [f"initial F {f}" for f in data.fleets]}
        names = [row[0] for row in book.table("T_pars_est", words + extra.get(general.start, []))]
        self.named = dict(zip(words, names, strict=False))
        self.cells = names[len(words) :] if general.start in (FREE, SCALED) else []
        self.estimated_cells = [name for name in self.cells if book.is_estimated(name)]
        if general.start == SCALED:
            self.cells.insert(general.reference_cell - 1, "")

        first, last = general.deviation_years[0], general.deviation_years[-1]
        lag = data.last_year - last
        self.years = f"{first}:" + (f"last-{lag}" if lag else "")
        self.devs = self._yearly(
            "rec_dev_est", "recruitment devs", DEVIATION_LIMIT, general.deviation_phase
        )
        logit = (
            math.log(general.male_share / (1 - general.male_share))
            if 0 < general.male_share < 1
            else 0
        )
        phase = general.sex_ratio_phase if data.n_sexes == 2 else -1
        self.logits = self._yearly(
            "logit_rec_prop_est", "logit male share", _LOGIT_LIMIT, phase, logit
        )
        centred = book.is_estimated(self.logits)
        self.logit = f"{self.logits} - mean({self.logits})" if centred else self.logits

    def _yearly(self, group: str, words: str, limit: float, phase: int, start: float = 0.0) -> str:
        name = self.book.add(
            words, start=start, years=self.years, lower=-limit, upper=limit, phase=phase
        )
        self.book.place(group, (f"{name}[{year}]" for year in self.general.deviation_years), group)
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
        level = named["log r0" if self.general.start == UNFISHED else "log mean recruitment"]
        numbers = f"exp({level} + {self.devs})"
        if data.n_sexes == 1:
            return Recruitment(numbers=numbers, sizes=tuple(sizes))
        share: Any = f"logistic({self.logit})"
        if self._years_without_deviations:
            share = {"all": 0.5, self.years: share}
        return Recruitment(numbers=f"2 * {numbers}", male_share=share, sizes=tuple(sizes))

    @property
    def _years_without_deviations(self) -> int:
        return len(self.data.years) - 1 - len(self.general.deviation_years)

    def _log_numbers(self) -> Iterator[tuple[dict[str, Any], tuple[Any, ...]]]:
        n_bins = self.data.n_bins
        for number, own in enumerate(self.classes):
            names = self.cells[number * n_bins : (number + 1) * n_bins] or [""] * n_bins
            yield own, tuple(name or 0.0 for name in names)

    def first_year(self, spin_up: int | None) -> FirstYear:
        start, initial = self.general.start, f"exp({self.named['log initial recruitment']})"
        if start == EMPTY:
            return FirstYear()
        if start in (UNFISHED, FISHED):
            level = f"exp({self.named['log r0']})" if start == UNFISHED else initial
            return FirstYear(form="equilibrium", recruitment=level, spin_up=spin_up)
        rules = tuple(
            InitialNumbers(**own, numbers=tuple(f"exp({log})" if log else 1.0 for log in logs))
            for own, logs in self._log_numbers()
        )
        return FirstYear(form="given", numbers=rules, total=initial if start == SCALED else None)

    def penalties(self, weights: dict[int, float]) -> Iterator[Penalty]:
        devs, log_sd, first = self.devs, self.named["log recruitment sd"], self.data.first_year
        bias = [self._bias(year) / 2 for year in (first, first + 1)]
        opening, later = (f" + {b!r} * exp(2 * {log_sd})" if b else "" for b in bias)
        rho = self.named["recruitment autocorrelation"]
        residual: Any = f"{devs} - {rho} * lag({devs}){later}"
        if opening != later:
            residual = {"all": residual, "first": devs + opening}
        every_year: dict[str, Any] = {"years": "first:last"}
        yield normal_penalty("recruitment/deviations", f"exp({log_sd})", of=residual, **every_year)
        if self.book.is_estimated(devs):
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

    def _bias(self, year: int) -> float:
        begins, full, falls, ends = self.general.ramp
        if year <= begins or year > max(full, falls, ends):
            return 0.0
        if year <= full:
            return (year - begins) / (full - begins)
        return 1.0 if year <= falls else 1 - (year - falls) / (ends - falls)
