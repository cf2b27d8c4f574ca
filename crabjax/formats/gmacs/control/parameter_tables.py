"""The control file's rows of parameters, and how each changes over the years."""

import math
from collections import defaultdict
from collections.abc import Callable, Container, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from crabjax.formats.admb.building import Names, added
from crabjax.formats.admb.tokens import Tokens, located
from crabjax.formats.gmacs.data_file import DataFile
from crabjax.formats.gmacs.versions import Version
from crabjax.model.parameters import Parameter, Penalty, Prior
from crabjax.model.ranges import as_ranges
from crabjax.model.sections import MOST_PARAMETERS, MOST_PHASES, Slot

T = TypeVar("T", bound=Hashable)
Yearly = list[str]  # a formula for each of `DataFile.years`

# In the order of a .par file. The second line of each pair is only in files before 2.20.
_GROUPS = (
    *("T_pars_est", "G_pars_est", "M_pars_est", "S_pars_est"),
    *("Asymret", "slx_env_pars", "sel_devs"),
    *("log_fbar", "log_fdev", "log_foff", "log_fdov"),
    "rec_ini",
    *("rec_dev_est", "logit_rec_prop_est"),
    *("m_dev_est", "m_mat_mult"),
    *("log_vn", "survey_q", "log_add_cv", "par_devs"),
)
_PRIORS = (
    ("uniform",),
    ("normal", "mean", "sd"),
    ("lognormal", "median", "sd"),
    ("beta", "shape", "shape2"),
    ("gamma", "shape", "rate"),
)
DEVIATION_LIMIT = 12.0


class Row(NamedTuple):
    start: float
    lower: float
    upper: float
    prior: int
    numbers: list[float]  # the prior's
    phase: int


class Changes(NamedTuple):
    """How a parameter changes over the years."""

    blocks: list[range]
    multiplies: bool  # whether a block's parameter is the logarithm of a factor
    link: int  # 1 adds an environmental effect, 2 multiplies by it, and 3 by its exponential
    treatment: int
    mode: int  # of yearly deviations
    years: list[int]  # of the link or the deviations
    sd: float


class ParameterBook:
    """Reads parameter rows, names them, and notes their places in a .par file."""

    def __init__(self, tokens: Tokens, version: Version, data: DataFile, last_phase: int) -> None:
        self.tokens, self.data, self.last_phase = tokens, data, last_phase
        self.layout, self.arithmetic = version.control, version.arithmetic
        self.parameters: dict[str, Parameter] = {}
        self.block_groups: list[list[range]] = [[]]
        # For each treatment, what each coefficient multiplies: its words, and its value by year.
        self.treatments: list[list[tuple[str, dict[int, float]]]] = []
        self.listed_years = range(data.first_year, data.last_written + 2)  # of rows by year
        self.deviation_phase = 0
        self.deviation_penalties: list[Penalty] = []
        self.moved: dict[str, str] = {}  # a warning for each start value that was replaced
        self._names = Names()
        self._slots: dict[str, list[Slot]] = defaultdict(list)
        self._labels = {} if self.layout.treatments else {"T_pars_est": "theta"}
        if not self.layout.block_groups:
            self._labels |= {"G_pars_est": "Grwth", "S_pars_est": "log_slx_pars"}

    def slots(self) -> tuple[Slot, ...]:
        if self.layout.block_groups and not self._slots["par_devs"]:
            self.place("par_devs", [None])
        return tuple(slot for group in _GROUPS for slot in self._slots[group])

    def place(self, group: str, elements: Iterable[str | None], label: str | None = None) -> None:
        slots, stem = self._slots[group], self._labels.get(group, group)
        for element in elements:
            slots.append(Slot(label=label or f"{stem}[{len(slots) + 1}]", element=element))

    def stop_at(self, last_phase: int) -> None:
        """Fix the parameters of later phases, where that limit is read after their rows."""
        self.last_phase = last_phase
        late = {n: p for n, p in self.parameters.items() if np.max(p.phase) > last_phase}
        self.parameters |= {name: p.but(phase=-1) for name, p in late.items()}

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
            self.tokens.refuse(f"{what} are not supported; set this to 0")

    def read_row(self, words: str, phase_fourth: bool = False) -> Row:
        tokens = self.tokens
        start, lower, upper = tokens.numbers(3, f"the start or a bound of {words}").tolist()
        phase = self.phase(f"the phase of {words}") if phase_fourth else 0
        prior = tokens.integer(f"the prior type of {words}", -self.layout.no_prior, 4)
        numbers = tokens.numbers(2, "a prior's parameter").tolist()
        phase = phase if phase_fourth else self.phase(f"the phase of {words}")
        return Row(start, lower, upper, prior, numbers, phase)

    def row(self, group: str, words: str, scale: str = "linear", logged: bool = False) -> str:
        """Start, bounds, prior and phase. `logged` stores the logarithm of all but the phase."""
        leading = group == "T_pars_est" and not self.layout.treatments
        row = self.read_row(words, phase_fourth=leading or not self.layout.block_groups)
        return self.define(group, words, self._logged(row, words) if logged else row, scale)

    def define(self, group: str, words: str, row: Row, scale: str = "linear") -> str:
        start, lower, upper, _, _, phase = row
        estimated = 0 < phase <= self.last_phase
        if lower > upper and estimated:
            self.tokens.refuse(
                f"the lower bound of {words}, {lower:g}, is above the upper, {upper:g}"
            )
        bounds = {"lower": lower, "upper": upper} if lower < upper or estimated else {}
        # ADMB moves a value that is not inside its bounds to their middle, even a fixed one.
        if bounds and not (lower <= start <= upper if estimated else lower < start < upper):
            start = math.sqrt(max(lower, 0) * upper) if scale == "log" else (lower + upper) / 2
            start = start or row.start
        prior = self._prior(group, words, row, estimated) if bounds else None
        name = self.add(words, start=start, **bounds, scale=scale, phase=phase, prior=prior)
        self.place(group, [name])
        if start != row.start:
            what = f"{' '.join(words.split())} {'starts' if estimated else 'is fixed'}"
            self.moved[name] = (
                f"{self.tokens.where}: {what} at {row.start:g}, which is not inside its bounds, "
                f"{lower:g} to {upper:g}. GMACS takes {start:g} instead, and so does crabjax. "
                "Widen the bounds to keep the value given."
            )
        return name

    def _logged(self, row: Row, words: str) -> Row:
        used = [*row[:3], *row.numbers[: 2 * (row.prior > 0)]]
        if min(used) <= 0:
            self.tokens.refuse(
                f"GMACS takes the logarithms of the values of {words}, so they must be positive"
            )
            return row
        start, lower, upper, *numbers = map(math.log, used)
        return Row(start, lower, upper, row.prior, numbers, row.phase)

    def _prior(self, group: str, words: str, row: Row, estimated: bool) -> Prior | None:
        tokens, early = self.tokens, not self.layout.block_groups
        distribution, *fields = _PRIORS[row.prior]
        if row.prior < 0 or not (estimated or fields):
            return None
        settings: dict[str, Any] = dict(zip(fields, row.numbers, strict=False))
        if early and not fields and group in ("T_pars_est", "G_pars_est"):
            settings["width"] = row.numbers[1] - row.numbers[0]
        if not all(value > 0 for key, value in settings.items() if key != "mean"):
            if estimated:
                tokens.refuse(f"the {distribution} prior of {words} needs positive parameters")
            return None
        if estimated and group == "log_add_cv" and fields and not early:
            tokens.refuse(
                "GMACS miscalculates priors on an extra CV; only the uniform is supported"
            )
        if estimated and distribution == "beta" and group not in ("T_pars_est", "G_pars_est"):
            if early and (row.lower, row.upper) != (0, 1):
                tokens.refuse(
                    f"this version does not scale the beta prior of {words} to its bounds"
                )
            elif group == "S_pars_est":
                tokens.depart(
                    f"GMACS 2.20.32 scales the beta prior of {words} by the logarithms of its "
                    "bounds. crabjax uses the bounds themselves, so the objectives differ"
                )
        return Prior(distribution=distribution, **settings)

    def changes(self, has_function: bool = True, may_deviate: bool = False) -> Changes:
        tokens, blocks = self.tokens, self.blocks()
        multiplies = has_function and tokens.integer("the block function") == 1
        link = tokens.integer("an environmental link", 0, 3)
        if link and not self.treatments:
            tokens.refuse("an environmental link needs a treatment, which files have from 2.20.32")
            link = 0
        treatment = tokens.integer("a treatment", *((1, len(self.treatments)) if link else ()))
        mode = tokens.integer("the deviation mode", 0)
        if mode and not may_deviate:
            tokens.refuse("yearly deviations of anything but curve parameters are not supported")
            mode = 0
        if mode > 2 and not self.arithmetic.one_deviation_mode:
            tokens.refuse(f"the deviation mode is {mode}; it must be 0, 1 or 2")
        if not (link or mode):
            tokens.numbers(2, "a deviation setting")
            return Changes(blocks, multiplies, 0, 0, 0, [], 0.0)
        years = list(dict.fromkeys(year for block in self.blocks() for year in block))
        if not years:
            tokens.fail("an environmental link or yearly deviations need a block group")
        sd = tokens.number("the deviations' sd", *((1e-30, 1e30) if mode else ()))
        mode = min(mode, 1) if self.arithmetic.one_deviation_mode else mode
        return Changes(blocks, multiplies, link, treatment, mode, years, sd)

    def linked(
        self, group: str, words: str, changes: Changes, logged: bool = False, in_table: bool = False
    ) -> Callable[[str, int], str]:
        """Read a link's coefficients. The result turns a formula into the one for a given year."""
        terms = []
        for term, values in self.treatments[changes.treatment - 1] if changes.link else ():
            if not values:
                self.tokens.refuse(
                    f"the {term} of {words} names a series that is absent, or is constant in "
                    "its years for standardising"
                )
            terms.append((self.row(group, f"{words} {term}", logged=logged), values))
            self.tokens.integers(in_table, "whether it is relative")
        if len(terms) > 1 and not in_table:
            self.tokens.depart(
                f"GMACS allows for one coefficient in the link on {words}, and takes the later "
                "parameters of that table from the wrong rows. crabjax does not, so results may "
                "differ"
            )
        if terms and self.data.first_year in changes.years and group == "S_pars_est":
            self.tokens.depart(
                f"GMACS links the wrong parameter to {words} when the link starts in the first "
                "year. crabjax does not, so the results differ"
            )

        def in_year(formula: str, year: int) -> str:
            if not terms or year not in changes.years:
                return formula
            effect = added(f"{values[year]!r} * {name}" for name, values in terms if year in values)
            return f"(({formula}) {('+ ', '* ', '* exp')[changes.link - 1]}({effect}))"

        return in_year

    def table(
        self, group: str, rows: Sequence[str], as_written: Container[str] = ()
    ) -> list[Yearly]:
        """A row for each of `rows`, then the rows of each one's blocks and link in turn.

        A curve's parameters are stored as logarithms, unless they are among `as_written`.
        """
        on_curve, leading = group == "S_pars_est", group == "T_pars_est"
        if leading and not self.layout.treatments:
            return [[self.row(group, words)] * len(self.data.years) for words in rows]
        mains = []
        for words in rows:
            scale = "log" if on_curve and words not in as_written else "linear"
            base, changes = self.row(group, words, scale), self.changes(may_deviate=on_curve)
            if changes.link and changes.blocks:
                self.tokens.refuse("GMACS does not allow blocks and a link on one parameter")
            mains.append((words, scale, base, changes, self._deviations(words, base, changes)))
        return [self._by_year(group, *main) for main in mains]

    def _by_year(
        self, group: str, words: str, scale: str, base: str, changes: Changes, devs: dict[int, str]
    ) -> Yearly:
        tokens, leading, by_year = self.tokens, group == "T_pars_est", dict(devs)
        for years in changes.blocks:
            logged = leading and self.arithmetic.logged_leading_blocks
            name = self.row(group, f"{words} {years.start}", scale, logged)
            relative = tokens.integer("whether it is relative", 0, 1)
            if changes.multiplies if leading else relative:
                name = f"exp(log({base}) * {name})" if scale == "log" else f"({base} * exp({name}))"
            if set(devs) & set(years):
                tokens.refuse(f"a block of {words} in years with deviations is not supported")
            by_year |= dict.fromkeys(years, name)
        in_year = self.linked(group, words, changes, logged=leading, in_table=True)
        for year in changes.years if changes.link and not devs else ():
            linked = in_year(f"log({base})" if scale == "log" else base, year)
            by_year[year] = f"exp{linked}" if scale == "log" else linked
        return [by_year.get(year, base) for year in self.data.years]

    def _deviations(self, words: str, base: str, changes: Changes) -> dict[int, str]:
        if not changes.mode:
            return {}
        limits = {"lower": -DEVIATION_LIMIT, "upper": DEVIATION_LIMIT}
        devs = self.add(
            f"{words} devs", years=as_ranges(changes.years), **limits, phase=self.deviation_phase
        )
        self.place("par_devs", (f"{devs}[{year}]" for year in changes.years))
        name, sd = "penalty/yearly_parameter_devs", float(np.float32(changes.sd))  # as GMACS has it
        self.deviation_penalties.append(normal_penalty(name, sd, of=devs))
        if self.parameters[base].scale == "log":
            formula = (
                f"exp(log({base}) * exp({devs}))"
                if changes.mode == 1
                else f"({base} * exp({devs}))"
            )
        else:
            formula = f"({base} * exp({devs}))" if changes.mode == 1 else f"({base} + {devs})"
        return dict.fromkeys(changes.years, formula)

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

    def block_numbers(self, blocks: list[range], years: range | None = None) -> list[int]:
        """The range that each year falls in, or 0."""
        numbers = {year: number for number, own in enumerate(blocks, 1) for year in own}
        return [numbers.get(year, 0) for year in years or self.data.years]


def normal_penalty(name: str, sd: Any, mean: float = 0.0, **settings: Any) -> Penalty:
    return Penalty(name=name, distribution="normal", mean=mean, sd=sd, **settings)


def _open_ended(ranges: str) -> str:
    earlier, comma, last = ranges.rpartition(", ")
    return f"{earlier}{comma}{last.partition(':')[0]}:"
