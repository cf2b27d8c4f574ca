"""The control file's rows of parameters, and how each changes over the years."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from crabjax.formats.gmacs.data_file import DataFile
from crabjax.formats.naming import Names
from crabjax.formats.tokens import Tokens, located
from crabjax.model.parameters import Parameter, Penalty, Prior
from crabjax.model.ranges import as_ranges
from crabjax.model.stock import MOST_PARAMETERS, MOST_PHASES, Slot

T = TypeVar("T", bound=Hashable)
Yearly = list[str]  # a formula for each of `DataFile.years`

# In the order of a .par file.
_GROUPS = (
    *("T_pars_est", "G_pars_est", "M_pars_est", "S_pars_est", "log_fbar", "log_fdev", "log_foff"),
    *("log_fdov", "rec_dev_est", "logit_rec_prop_est", "log_vn", "survey_q", "log_add_cv"),
    "par_devs",
)
_PRIORS = (
    ("uniform",),
    ("normal", "mean", "sd"),
    ("lognormal", "median", "sd"),
    ("beta", "shape", "shape2"),
    ("gamma", "shape", "rate"),
)
DEVIATION_LIMIT = 12.0


class ParameterBook:
    """Reads parameter rows, names them, and notes their places in a .par file."""

    def __init__(self, tokens: Tokens, data: DataFile, last_phase: int) -> None:
        self.tokens, self.data, self.last_phase = tokens, data, last_phase
        self.parameters: dict[str, Parameter] = {}
        self.block_groups: list[list[range]] = [[]]
        self.deviation_phase = 0
        self.deviation_penalties: list[Penalty] = []
        self._names = Names()
        self._slots: dict[str, list[Slot]] = defaultdict(list)

    def slots(self) -> tuple[Slot, ...]:
        self._slots["par_devs"] = self._slots["par_devs"] or [Slot(label="par_devs[1]")]
        return tuple(slot for group in _GROUPS for slot in self._slots[group])

    def place(self, group: str, elements: Iterable[str | None], label: str | None = None) -> None:
        slots = self._slots[group]
        for element in elements:
            slots.append(Slot(label=label or f"{group}[{len(slots) + 1}]", element=element))

    def add(self, words: str, **settings: Any) -> str:
        name = self._names.new(words)
        if len(self.parameters) >= MOST_PARAMETERS:
            self.tokens.fail(f"a model may have at most {MOST_PARAMETERS} parameters")
        if settings["phase"] > self.last_phase:
            settings["phase"] = -1
        with located(f"{self.tokens.where} ({name})"):
            self.parameters[name] = Parameter(**settings)
        return name

    def is_estimated(self, name: str) -> bool:
        return bool(np.max(self.parameters[name].phase) > 0)

    def phase(self, what: str = "a phase") -> int:
        return self.tokens.integer(what, -9999, MOST_PHASES)

    def blocks(self) -> list[range]:
        return self.block_groups[
            self.tokens.integer("a block group", 0, len(self.block_groups) - 1)
        ]

    def unsupported(self, what: str) -> None:
        """Read a switch that must be off."""
        if self.tokens.integer(f"the switch for {what}"):
            self.tokens.fail(f"{what} are not supported; set this to 0")

    def row(self, group: str, words: str, scale: str = "linear", logged: bool = False) -> str:
        """Start, bounds, prior and phase. `logged` stores the logarithm of all but the phase."""
        tokens = self.tokens
        start, lower, upper = tokens.numbers(3, f"the start or a bound of {words}").tolist()
        if tokens.peek() == "-1":
            tokens.fail("prior type -1 is not supported; the version looks like 2.20.35 or later")
        distribution, *fields = _PRIORS[tokens.integer(f"the prior type of {words}", 0, 4)]
        numbers = tokens.numbers(2, "a prior's parameter").tolist()
        phase = self.phase(f"the phase of {words}")
        estimated = 0 < phase <= self.last_phase
        if estimated and not lower <= start <= upper:
            tokens.fail(f"{words} starts at {start:g}, outside its bounds, {lower:g} to {upper:g}")
        if logged:
            if min(start, lower, upper, *numbers[: len(fields)]) <= 0:
                tokens.fail(f"the values of {words} must be positive")
            start, lower, upper = map(math.log, (start, lower, upper))
            numbers = [math.log(number) for number in numbers[: len(fields)]]
        settings = dict(zip(fields, numbers, strict=False))
        valid = all(value > 0 for key, value in settings.items() if key != "mean")
        if estimated and not valid:
            tokens.fail(f"the {distribution} prior of {words} needs positive parameters")
        if estimated and group == "log_add_cv" and fields:
            tokens.fail("GMACS miscalculates priors on an extra CV; only the uniform is supported")
        if estimated and group == "S_pars_est" and distribution == "beta":
            tokens.warn(
                f"GMACS 2.20.32 scales the beta prior of {words} by the logarithms of its bounds. "
                "crabjax uses the bounds themselves, so the objectives differ"
            )
        prior = Prior(distribution=distribution, **settings) if estimated or fields else None  # type: ignore[arg-type]
        bounds = {"lower": lower, "upper": upper} if lower < upper or estimated else {}
        if not (valid and bounds):
            prior = None
        name = self.add(words, start=start, **bounds, scale=scale, phase=phase, prior=prior)
        self.place(group, [name])
        return name

    def table(self, group: str, rows: Sequence[str]) -> list[Yearly]:
        """A row for each of `rows`, then one for each range of each row's block group."""
        tokens, on_curve = self.tokens, group == "S_pars_est"
        scale, mains = "log" if on_curve else "linear", []
        for words in rows:
            base, blocks = self.row(group, words, scale), self.blocks()
            if blocks and group == "T_pars_est":
                tokens.fail("blocks on the leading parameters are not supported")
            tokens.integer("the block function")
            self.unsupported("environmental links")
            tokens.integer("a treatment")
            mains.append((words, base, blocks, self._deviations(words, base, on_curve)))
        table = []
        for words, base, blocks, by_year in mains:
            deviating = set(by_year)
            for years in blocks:
                name = self.row(group, f"{words} {years[0]}", scale)
                if tokens.integer("whether it is relative", 0, 1):
                    name = f"exp(log({base}) * {name})" if on_curve else f"({base} * exp({name}))"
                if deviating & set(years):
                    tokens.fail(f"a block of {words} in years with deviations is not supported")
                by_year |= dict.fromkeys(years, name)
            table.append([by_year.get(year, base) for year in self.data.years])
        return table

    def _deviations(self, words: str, base: str, on_curve: bool) -> dict[int, str]:
        tokens, mode = self.tokens, 0
        if on_curve:
            mode = tokens.integer("the deviation mode", 0, 2)
        else:
            self.unsupported("yearly deviations of anything but curve parameters")
        if not mode:
            tokens.numbers(2, "a deviation setting")
            return {}
        years = list(dict.fromkeys(year for block in self.blocks() for year in block))
        if not years:
            tokens.fail("yearly deviations need a block group")
        # GMACS keeps this in single precision.
        sd = float(np.float32(tokens.number("the deviations' sd", 1e-30, 1e30)))
        limits = {"lower": -DEVIATION_LIMIT, "upper": DEVIATION_LIMIT}
        devs = self.add(
            f"{words} devs", years=as_ranges(years), **limits, phase=self.deviation_phase
        )
        self.place("par_devs", (f"{devs}[{year}]" for year in years))
        name = "penalty/yearly_parameter_devs"
        self.deviation_penalties.append(normal_penalty(name, sd, of=devs))
        formula = f"exp(log({base}) * exp({devs}))" if mode == 1 else f"({base} * exp({devs}))"
        return dict.fromkeys(years, formula)

    def periods(self, by_year: Sequence[T]) -> dict[T, str]:
        """Each distinct value with its years, in order of first appearance."""
        years: dict[T, list[int]] = defaultdict(list)
        for year, value in zip(self.data.years, by_year, strict=False):
            years[value].append(year)
        if len(years) == 1:
            return dict.fromkeys(years, "all")
        # What holds at the end goes on holding when years are added.
        last = max(max(own) for own in years.values())
        return {
            value: _open_ended(as_ranges(own)) if own[-1] == last else as_ranges(own)
            for value, own in years.items()
        }

    def value(self, by_year: Sequence[Any]) -> Any:
        """A setting that may change over the years."""
        periods = self.periods(by_year)
        return (
            {years: value for value, years in periods.items()} if len(periods) > 1 else by_year[0]
        )

    def block_numbers(self, blocks: list[range]) -> list[int]:
        """The range that each year falls in, or 0."""
        numbers = {year: number for number, years in enumerate(blocks, 1) for year in years}
        return [numbers.get(year, 0) for year in self.data.years]


def normal_penalty(name: str, sd: Any, mean: float = 0.0, **settings: Any) -> Penalty:
    return Penalty(name=name, distribution="normal", mean=mean, sd=sd, **settings)


def _open_ended(ranges: str) -> str:
    earlier, comma, last = ranges.rpartition(", ")
    return f"{earlier}{comma}{last.partition(':')[0]}:"
