"""Gmacsall.out: the version that wrote it, the estimates, and the results at them."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar

from crabjax.errors import InputError
from crabjax.formats.admb.printed import NUMBER, Component, Printed, printed
from crabjax.model.stock import Model

T = TypeVar("T")

RESULTS_FILE = "Gmacsall.out"

_RELEASE = re.compile(
    r"GMACS[ \t]+(?:development[ \t]+)?ver\w*[ \t]+(\d\.\d\d(?:\.?[a-z0-9]{1,3}){0,2})\b",
    re.IGNORECASE,
)
_ESTIMATE = re.compile(rf"\s*\d+\s+(?::\s)?(.+?)\s*:\s+({NUMBER}|-?nan)\s+-?\d+(?:\s|$)")
_VECTORS = (
    *("log_fbar", "log_fdev", "log_foff", "log_fdov", "rec_ini", "rec_dev_est", "logit_rec_prop"),
    *("m_dev_est", "m_mat_mult", "log_vn", "survey_q", "log_add_cv"),
)
_CUT_SHORT = ("m_mat_mult", "log_vn")
# Each line of the likelihood table, with the terms that it sums.
_GROUPS = {
    "Catch.data": ("catch", ("catch",)),
    "Index.data": ("index", ("index",)),
    "Size.data": ("size_composition", ("size_composition",)),
    "Stock.recruitment": ("recruitment", ("recruitment",)),
    "Tagging.data": ("tags", ("tags",)),
    "Growth.data": ("growth_increments", ("growth_increments",)),
    "Penalties": ("penalty", ("penalty",)),
    "Priors": ("prior", ("prior",)),
    "Initial.size.structure": ("initial_size_structure", ("initial_size_structure",)),
}
_PENALTIES = {
    1: "mean_f_devs",
    2: "mean_f",
    3: "mortality_devs",
    6: "recruitment_first_difference",
    7: "sex_ratio",
    8: "molt_probability_smoothness",
    9: "selectivity_smoothness",
    10: "initial_numbers_smoothness",
    11: "f_devs",
    12: "female_f_devs",
    13: "yearly_parameter_devs",
}


class Estimate(NamedTuple):
    name: str
    value: Printed


class Results(NamedTuple):
    release: str | None
    years: tuple[int, int] | None
    objective: Printed | None
    components: list[Component]  # each table or penalty before the group that sums it
    b_msy: Printed | None
    ofl: Printed | None
    estimates: list[Estimate]


def named_release(text: str) -> str | None:
    match = _RELEASE.search(text)
    return match[1] if match else None


def read_results(text: str) -> Results:
    before, *tables = re.split(r"(?m)^#?Parameter_(?:count|name) .*$", text, maxsplit=2)
    listing, after = [*tables, "", ""][:2]
    years = re.search(r"(?m)^Year_range:\s+(\d+) (\d+)", before)
    rows = filter(None, map(_ESTIMATE.match, listing.split("\n")))
    b_msy, ofl = _reference_points(after or listing)
    return Results(
        named_release(text.partition("\n")[0]),
        (int(years[1]), int(years[2])) if years else None,
        _last(before, "Total"),
        list(_components(before)),
        b_msy,
        ofl,
        [Estimate(row[1], printed(row[2])) for row in rows],
    )


def by_element(estimates: list[Estimate], model: Model, file: str) -> dict[str, Printed]:
    """The table is in the order of a .par file, but each version leaves some values out."""
    assert model.origin is not None
    if not estimates:
        raise InputError(f"{file}: there is no table of estimates. The run may not have finished.")
    listed = _by_vector((row.name, row.value) for row in estimates)
    estimated = set(model.elements().query("phase > 0")["name"])
    found: dict[str, Printed] = {}
    for vector, elements in _by_vector((s.label, s.element) for s in model.origin.slots).items():
        values = listed.pop(vector, [])
        if len(values) < len(elements) and vector in ("log_fdev", "log_fdov"):
            elements = [name for name in elements if name and name.endswith("]")]  # not the idle
        if len(values) < len(elements) and vector in _CUT_SHORT and not estimated & set(elements):
            continue
        if len(values) != len(elements):
            what = f"values of {vector}" if vector else "values before log_fbar"
            cause = "is cut short or from another model"
            if vector in _CUT_SHORT and len(values) < len(elements):
                cause = "does not list them all, so the estimates must come from a .par"
            raise InputError(
                f"{file}: there are {len(values)} {what}, and this model has {len(elements)}. "
                f"The file {cause}."
            )
        found |= {name: value for name, value in zip(elements, values, strict=True) if name}
    if listed:
        raise InputError(
            f"{file}: this model has no {', '.join(listed)}. The file is from another."
        )
    return found


def _by_vector(rows: Iterable[tuple[str, T]]) -> dict[str, list[T]]:
    """Rows before the first log_fbar stay together, since their names are unreliable."""
    vectors: dict[str, list[T]] = {}
    for name, value in rows:
        vector = next((v for v in _VECTORS if name.lower().startswith(v)), "par_devs")
        leading = "log_fbar" not in (vector, *vectors)
        vectors.setdefault("" if leading else vector, []).append(value)
    return vectors


def _last(text: str, label: str) -> Printed | None:
    match = re.search(rf"(?m)^{label}\s*:.*?(\S+)[ \t]*$", text)
    return printed(match[1]) if match and re.fullmatch(rf"{NUMBER}|-?nan", match[1]) else None


def _components(text: str) -> Iterator[Component]:
    by_table = re.findall(r"(?m)^Net.likelihood:(.*)$", text)
    parts = {
        name: [(str(k), value) for k, value in enumerate(re.findall(NUMBER, line), 1)]
        for name, line in zip(("catch", "index", "size_composition"), by_table, strict=False)
    }
    penalties = re.findall(rf"(?m)^(\d+)\. .*:.* ({NUMBER})[ \t]*$", text)
    parts["penalty"] = [(_PENALTIES[int(k)], v) for k, v in penalties if int(k) in _PENALTIES]
    for label, (name, terms) in _GROUPS.items():
        for part, value in parts.get(name, ()):
            yield Component(f"{name}/{part}", (f"{name}/{part}",), printed(value))
        if total := _last(text, label):
            # Until increments had a line of their own, they were counted with the tags.
            with_tags = name == "tags" and not _last(text, "Growth.data")
            yield Component(name, (*terms, *["growth_increments"] * with_tags), total)


def _reference_points(text: str) -> list[Printed | None]:
    """B_MSY and the OFL, from the table where it can be, which has more digits. 0 is no value."""

    def variable(name: str) -> Printed | None:
        match = re.search(rf"(?m)^{name}\b(?::.*)?\s+({NUMBER})", text)
        return printed(match[1]) if match and float(match[1]) else None

    def agree(one: Printed, other: Printed) -> bool:
        return abs(one.value - other.value) <= 1.01 * (one.rounding + other.rounding)

    rows = re.findall(
        rf"(?m)^[A-Za-z].*?[ :)]({NUMBER}) +{NUMBER} +\d+ *$", text.partition("\n#")[0]
    )
    values, recruits = [printed(row) for row in rows], variable("spr_rbar")
    # The table starts with mean recruitment, but in some runs its labels are out of step.
    start = next(
        (k for k, one in enumerate(values) if recruits and agree(one, recruits)), len(values)
    )
    found = []
    for name, row in (("spr_bmsy", start + 3), ("spr_cofl", start + 5)):
        own, listed = variable(name), values[row] if row < len(values) else None
        found.append(listed if listed and (own is None or agree(listed, own)) else own)
    return found if found[0] and found[0].value else [None, None]
