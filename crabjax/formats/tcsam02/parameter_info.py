"""The parameter info file: each section's rows, and the parameters that they point to."""

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from crabjax.errors import InputError
from crabjax.formats.admb.building import Names
from crabjax.formats.admb.tokens import Tokens, located
from crabjax.formats.tcsam02 import vocabulary
from crabjax.formats.tcsam02.configuration import Configuration
from crabjax.formats.tcsam02.priors import MISSTATED, PRIOR_TYPES, density_settings
from crabjax.model.parameters import Parameter, Prior
from crabjax.model.ranges import as_ranges
from crabjax.model.sections import MOST_PARAMETERS, MOST_PHASES, Slot


def _numbered(group: str, count: int, meaning: str) -> dict[str, str]:
    return {f"{group}{k}": meaning for k in range(1, count + 1)}


class _Section(NamedTuple):
    applies_to: str
    groups: dict[str, str]  # each with the words that begin its parameters' names
    extras: tuple[str, ...] = ()


_SECTIONS = {
    "recruitment": _Section(
        "years",
        {
            "pLnR": "log recruitment",
            "pRCV": "recruitment cv",
            "pRX": "recruit male share",
            "pRa": "recruit size mean",
            "pRb": "recruit size scale",
            "pDevsLnR": "recruitment devs",
        },
        ("nllWgt",),
    ),
    "initialNatZ": _Section(
        "classes", {"pLnBaseInitN": "log initial numbers", "pvLnInitNatZ": "initial sizes"}
    ),
    "natural_mortality": _Section(
        "years classes",
        {"pM": "natural mortality", **_numbered("pDM", 4, "M"), "pDevsM": "M devs"},
        ("zScaling",),
    ),
    "growth": _Section(
        "years sex",
        {"pGrA": "growth a", "pGrB": "growth b", "pGrBeta": "growth scale"},
        ("zA", "zB"),
    ),
    "molt_to_maturity": _Section("years sex", {"pvLgtPrM2M": "logit maturing"}),
    "selectivities": _Section(
        "years",
        {
            **_numbered("pS", 6, ""),
            **_numbered("pDevsS", 6, "devs"),
            "pvNPSel": "by size",
            "pvCubSplns": "spline",
        },
        ("fsZ", "keyword"),
    ),
    "fisheries": _Section(
        "fleet years classes",
        {
            "pHM": "handling mortality",
            "pLnC": "log capture rate",
            **_numbered("pDC", 4, "log capture"),
            "pDevsLnC": "capture devs",
            "pLnEffX": "log effort multiplier",
            "pLgtRet": "logit max retention",
        },
        ("selectivity index", "retention index", "useEffX"),
    ),
    "surveys": _Section(
        "fleet years classes",
        {"pQ": "q", **_numbered("pDQ", 4, "log q"), "pLnXCV": "log extra cv", "pA": "availability"},
        ("availability index", "selectivity index"),
    ),
    "DirichletMultinomial": _Section("fleet", {"pLnDirMul": "log theta"}),
    "MSE": _Section("fleet", {"pMSE_LnC": "MSE log capture rate"}),
}
_SCALES = {"ARITHMETIC": "linear", "NONE": "linear", "LOG": "log", "LOGIT": "logit"}
_USED_AS_STORED = ("pHM", "pLnC", "pDC", "pLnEffX", "pLgtRet", "pDQ", "pLnXCV", "pLnDirMul")
_WITHOUT_PRIORS = ("pDevsM", "pHM", "pLnEffX", "pLgtRet", "pLnDirMul", "pMSE_LnC")
_IDLE_WORDS = {"for", "parameter", "fixed", "value", "entire", "model", "period"}


@dataclass
class Row:
    """One parameter combination."""

    fleet: int = 0
    years: tuple[int, ...] = ()
    classes: vocabulary.Classes = field(default_factory=vocabulary.Classes)
    indices: dict[str, int] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)  # of the parameters that are present
    extras: list[Any] = field(default_factory=list)
    label: str = ""
    where: str = ""

    @property
    def rule(self) -> dict[str, Any]:
        named = {k: v for k, v in self.classes._asdict().items() if v is not None}
        return {"years": as_ranges(self.years), **named}

    def numbered(self, group: str) -> list[str]:
        """The parameters of pDM1 to pDM4, and the like."""
        return [name for key, name in self.names.items() if key[:-1] == group]

    def needs(self, group: str) -> str:
        if group not in self.names:
            raise InputError(f"{self.where}: this row needs a {group}.")
        return self.names[group]


@dataclass
class ParameterInfo:
    rows: dict[str, list[Row]] = field(default_factory=dict)
    groups: dict[str, list[str]] = field(default_factory=dict)  # names, by index less 1
    parameters: dict[str, Parameter] = field(default_factory=dict)
    labels: dict[str, tuple[int, ...]] = field(default_factory=dict)  # of each vector
    slots: list[Slot] = field(default_factory=list)
    reference_size: float = 0.0
    has_misstated_priors: bool = False


def read_parameter_info(tokens: Tokens, configuration: Configuration) -> ParameterInfo:
    vocabulary.read_version(tokens, "parameter info", "2023.03.10")
    info, names = ParameterInfo(), Names()
    for title, section in _SECTIONS.items():
        tokens.section = ""
        tokens.expect(title)
        tokens.section = title
        if title == "natural_mortality":
            info.reference_size = tokens.number("the reference size")
        tokens.expect("PARAMETER_COMBINATIONS")
        count = tokens.count("rows", 5000)
        rows = info.rows[title] = [_row(tokens, title, configuration) for _ in range(count)]
        if rows:
            tokens.expect("PARAMETERS")
        for group, meaning in section.groups.items():
            entries = _group(tokens, group, configuration) if rows else []
            _keep(info, names, group, meaning, entries)
            for row in (row for row in rows if row.indices[group]):
                if row.indices[group] > len(entries):
                    raise InputError(f"{row.where}: there is no {group} {row.indices[group]}.")
                row.names[group] = info.groups[group][row.indices[group] - 1]
    return info


def _row(tokens: Tokens, title: str, configuration: Configuration) -> Row:
    section, row = _SECTIONS[title], Row()
    tokens.integer("a row's id")
    row.where, columns = tokens.where, section.applies_to.split()
    if "fleet" in columns:
        fleets = {"fisheries": configuration.fisheries, "surveys": configuration.surveys}
        limits = (1, len(fleets[title])) if title in fleets else ()
        row.fleet = tokens.integer("the fleet's number", *limits)
    if "years" in columns:
        row.years = vocabulary.read_block(tokens, configuration.first_year, configuration.last_year)
    if "classes" in columns:
        row.classes = vocabulary.read_classes(tokens)
    if "sex" in columns:
        row.classes = vocabulary.Classes(tokens.choice("a sex", vocabulary.SEXES))
    row.indices = {group: tokens.integer(f"an index of {group}", 0) for group in section.groups}
    for extra in section.extras:
        whole = extra.endswith(("index", "useEffX", "zScaling"))
        read = tokens.word if extra == "keyword" else tokens.integer if whole else tokens.number
        row.extras.append(read(f"the row's {extra}"))
    row.label = tokens.word("the row's label")
    return row


@dataclass
class _Entry:
    settings: dict[str, Any]
    where: str
    block: tuple[int, ...] = ()
    lists: tuple[bool, ...] = (False, False)  # whether phases, and values, follow
    prior_type: str = "none"
    label: str = ""


def _group(tokens: Tokens, group: str, configuration: Configuration) -> list[_Entry]:
    tokens.expect(group)
    count, by_id = tokens.count(f"{group} entries", MOST_PARAMETERS), {}
    for _ in range(count):
        number = tokens.integer(f"the id of a {group} entry", 1, count)
        if number in by_id:
            tokens.fail(f"{group} has two entries with id {number}")
        by_id[number] = _entry(tokens, group, configuration)
    entries = [by_id[number] for number in sorted(by_id)]
    for number, entry in enumerate(entries, 1):
        for key, listed in zip(("phase", "start"), entry.lists, strict=True):
            if listed:
                tokens.integer(f"the id before a list of {group} {key} values", number, number)
                read = _phase if key == "phase" else lambda t: t.number("a start value")
                values = tuple(read(tokens) for _ in entry.block)
                entry.settings[key] = values if len(set(values)) > 1 else values[0]
    return entries


def _phase(tokens: Tokens) -> int:
    return tokens.integer("a phase", -999, MOST_PHASES)


def _entry(tokens: Tokens, group: str, configuration: Configuration) -> _Entry:
    entry = _Entry({}, tokens.where)
    if group.startswith(("pDevs", "pv")):
        kind = tokens.choice("an index type", {k: k for k in ("YEAR", "SIZE", "ARRAY")})
        years = (configuration.first_year, configuration.last_year)
        entry.block = vocabulary.read_block(
            tokens, *(years if kind == "YEAR" else (1, configuration.n_bins))
        )
        if group in ("pvNPSel", "pvCubSplns"):
            entry.block = tuple(range(1, len(entry.block) + 1))
        if group == "pvCubSplns":
            entry.settings["length"] = len(entry.block)
        elif group.startswith("pDevs"):
            entry.settings["years"] = as_ranges(entry.block)
        elif not 1 <= min(entry.block) <= max(entry.block) <= configuration.n_bins:
            tokens.fail(f"the block must lie within the model's {configuration.n_bins} size bins")
        else:
            entry.settings["bins"] = as_ranges(entry.block)
        entry.lists = tuple(
            vocabulary.read_flag(tokens, f"whether {k} follow") for k in ("phases", "values")
        )
    entry.settings["jitter"] = tokens.choice("the jitter switch", vocabulary.SWITCHES)
    for key, what in (("lower", "lower bound"), ("upper", "upper bound"), ("start", "start value")):
        entry.settings[key] = tokens.number(f"the {what}")
    scale = entry.settings["scale"] = tokens.choice("a scale", _SCALES)
    if scale != "linear" and (entry.block or group.startswith(_USED_AS_STORED)):
        tokens.fail(f"{group} must be ARITHMETIC, because TCSAM02 misapplies other scales to it")
    entry.settings["phase"] = _phase(tokens)
    if group == "pMSE_LnC":
        entry.settings["phase"] = 0
    tokens.choice("the resample switch", vocabulary.SWITCHES)
    _prior(tokens, group, entry)
    entry.label = tokens.word("the entry's label")
    return entry


def _prior(tokens: Tokens, group: str, entry: _Entry) -> None:
    weight = tokens.number("the prior's weight")
    kind = tokens.choice("a prior type", {kind: kind for kind in PRIOR_TYPES})
    lists = []
    for count in (PRIOR_TYPES[kind], 2 * (kind == "truncated_normal")):
        lists.append(tokens.numbers(count, f"a number of the {kind} prior").tolist())
        if not count:
            tokens.expect("none")
    if not weight or kind in ("none", "constant"):
        return
    if group in _WITHOUT_PRIORS:
        tokens.warn(f"TCSAM02 never applies a prior to {group}, so this one is left out")
    elif kind == "ar1_normal" and not entry.block:
        tokens.fail("only a vector can have an ar1_normal prior")
    else:
        try:
            entry.settings["prior"] = Prior(weight=weight, **density_settings(kind, *lists[0]))
        except ValueError as error:
            tokens.fail(str(error))
        entry.prior_type = kind


def _keep(
    info: ParameterInfo, names: Names, group: str, meaning: str, entries: list[_Entry]
) -> None:
    """Name a group's parameters after their labels, and note their places in a .par file."""
    info.groups[group] = []
    elements: list[str | None] = []
    for entry in entries:
        said = _IDLE_WORDS | set(meaning.lower().split())
        words = [w for w in re.findall(r"[A-Za-z0-9]+", entry.label) if w.lower() not in said]
        alone = len(entries) == 1 and not group[-1].isdigit()
        name = names.new(meaning or (not words and group), *(() if alone else words[:10]))
        with located(entry.where):
            info.parameters[name] = Parameter(**entry.settings)
        parameter = info.parameters[name]
        starts = parameter.start if isinstance(parameter.start, tuple) else (parameter.start,)
        free = max(parameter.phase) if isinstance(parameter.phase, tuple) else parameter.phase
        if free > 0 and not parameter.lower <= min(starts) <= max(starts) <= parameter.upper:
            raise InputError(f"{entry.where}: a start value of {group} is outside its bounds.")
        info.groups[group].append(name)
        info.labels[name] = entry.block
        info.has_misstated_priors |= entry.prior_type in MISSTATED
        elements += [f"{name}[{label}]" for label in entry.block] or [name]
    for position, element in enumerate(elements or [None], 1):
        info.slots.append(Slot(label=f"{group}[{position}]", element=element))
