"""The control file's weights, growth, molting, maturing and natural mortality."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from crabjax.formats.admb.tokens import located
from crabjax.formats.gmacs.control.parameter_tables import ParameterBook, Yearly
from crabjax.formats.gmacs.control.recruitment import General
from crabjax.model import biology
from crabjax.model.curves import Curve

DISTRIBUTIONS: dict[int, Any] = {
    4: "gamma_size",
    8: "normal_increment",
    **dict.fromkeys((3, 9, 10), "gamma_increment"),
}
# These types keep a molt within ten bins.
_CUT = {9: {"reach": 11, "beyond_reach": "dropped"}, 10: {"reach": 11, "beyond_reach": "gathered"}}
_INCREMENT_MODELS = {
    1: ("intercept", "slope", "scale"),
    4: ("log coefficient", "exponent", "log scale"),
    5: ("small size", "small size after", "large size", "large size after", "scale"),
}
# Von Bertalanffy growth: the SDs that each type adds to the asymptote and k.
BY_INDIVIDUAL = {5: ("k_sd",), 6: ("asymptote_sd",), 7: ("asymptote_sd", "k_sd")}
WITH_MOLTING = 2  # a matrix that is read in
GIVEN, LOGISTIC, FREE = 0, 2, 3  # probabilities of molting and maturing


def read_weights(book: ParameterBook) -> tuple[biology.Weight, ...]:
    tokens, data, rules = book.tokens, book.data, []
    tokens.section = "weight at size"
    form = tokens.integer("the form", 1, 3)
    for group in data.groups:
        if not book.layout.weights_by_maturity and "maturity" in group:
            if group["maturity"] == "immature":
                continue
            group = {"sex": group.get("sex")}
        if form == 1:
            weight = "{!r} * size^{!r}".format(*tokens.numbers(2, "a coefficient", 0).tolist())
        else:
            count = len(book.listed_years) if form == 3 else 1
            weight = book.value([_by_size(book, data.n_bins, "a weight") for _ in range(count)])
        rules.append(biology.Weight(**group, weight=weight))
    return tuple(rules)


def read_ogives(book: ParameterBook) -> tuple[biology.Probability, ...]:
    tokens, data = book.tokens, book.data
    tokens.section = "maturity and recruit sizes"
    ogives = tuple(
        biology.Probability(
            sex=sex, probability=Curve(values=_by_size(book, data.n_bins, "a mature share"))
        )
        for sex in data.sexes
    )
    tokens.numbers(data.n_sexes * data.n_bins, "a legal share")
    return ogives


def read_recruit_bins(book: ParameterBook) -> list[int]:
    return book.tokens.integers(book.data.n_sexes, "the last bin of recruits", 1, book.data.n_bins)


def read_functional(book: ParameterBook) -> bool:
    """Whether the ogives count towards mature biomass."""
    switch = book.layout.functional_maturity
    on = switch and book.tokens.integer("the functional-maturity switch", 0, 1) == 1
    return on or book.data.n_maturities == 1


def mature_biomass(
    ogives: tuple[biology.Probability, ...], general: General
) -> biology.MatureBiomass:
    if general.male_weight < 0:
        return biology.MatureBiomass(ogive=ogives, female_weight=1.0)
    return biology.MatureBiomass(ogive=ogives, male_weight=general.male_weight)


def _by_size(book: ParameterBook, count: int, what: str) -> tuple[float, ...]:
    values = book.tokens.numbers(count, what, 0).tolist()
    return (*values, *[0.0] * (book.data.n_bins - count))


class Growing:
    """Each sex's growth, molting and maturing, from whichever layout gave their rows."""

    def __init__(self, book: ParameterBook) -> None:
        self.book, self.copies_males = book, False
        self.growth: dict[str, list[biology.Growth]] = {}
        self.increment_models: dict[str, int] = {}
        self.p_molt: dict[str, Curve] = {}
        self.p_mature: dict[str, Curve] = {}

    def rules(self) -> tuple[biology.Growth, ...]:
        return tuple(rule for sex in self.book.data.sexes for rule in self.growth[sex])

    def molting(self, terminal: int) -> biology.Molting:
        tokens, data = self.book.tokens, self.book.data
        if terminal and data.n_maturities == 1:
            tokens.refuse("a terminal molt needs two maturity classes")
        if data.n_maturities == data.n_shells == 2:
            if not (terminal or self.book.arithmetic.old_shell_always_molts):
                tokens.refuse("maturity and shell classes with no terminal molt are not supported")
            if terminal and self.p_molt and self.book.arithmetic.old_shell_always_molts:
                tokens.refuse(
                    "a molt probability with a terminal molt and old shells is not supported"
                )
        p_molt, p_mature = (
            tuple(biology.Probability(sex=sex, probability=curve) for sex, curve in curves.items())  # type: ignore[arg-type]
            for curves in (self.p_molt, self.p_mature)
        )
        size: Any = "before" if terminal == 2 else "after"
        return biology.Molting(
            probability=p_molt, maturing=p_mature, terminal=terminal > 0, maturing_size=size
        )  # type: ignore[arg-type]

    def matrix_type(self) -> int:
        most = 10 if self.book.layout.tcsam02_options else 8
        kind = self.book.tokens.integer("a growth matrix type", 1, most)
        if kind in BY_INDIVIDUAL and not self.book.layout.block_groups:
            self.book.tokens.fail("von Bertalanffy growth (types 5 to 7) is read from version 2.20")
        if kind in BY_INDIVIDUAL:
            self.book.tokens.depart(
                "GMACS integrates von Bertalanffy growth roughly, and crabjax closely, so the "
                "results differ a little"
            )
        return kind

    def add_individual(self, sex: Any, kind: int) -> None:
        fields = ("asymptote", "k", *BY_INDIVIDUAL[kind])
        words = [f"growth {field.replace('_', ' ')} {sex}" for field in fields]
        periods = self.book.periods(list(zip(*self.book.table("G_pars_est", words), strict=True)))
        rules = (
            {"years": years, **dict(zip(fields, p, strict=True))} for p, years in periods.items()
        )
        self.growth[sex] = [
            biology.Growth(sex=sex, form="von_bertalanffy", **rule) for rule in rules
        ]

    def increment_words(self, sex: str, model: int) -> list[str]:
        by_bin = (*(f"increment bin {b + 1}" for b in range(self.book.data.n_bins)), "scale")
        words = by_bin if model in (2, 3) else _INCREMENT_MODELS.get(model)
        if words is None:
            self.book.tokens.fail(f"the increment model of {sex}s is {model}; it must be 1 to 5")
        return [f"growth {word} {sex}" for word in words]

    def add_parametric(self, sex: Any, kind: int, model: int, table: list[Yearly]) -> None:
        book, self.increment_models[sex], self.growth[sex] = self.book, model, []
        if DISTRIBUTIONS[kind] == "normal_increment" and self._last_bin(sex) < book.data.n_bins:
            book.tokens.depart(
                f"under normal growth, GMACS 2.20.32 lets {sex}s outgrow their last bin and then "
                "loses them. crabjax keeps them in that bin, so the results differ"
            )
        for p, years in book.periods(list(zip(*table, strict=True))).items():
            mean: dict[str, Any] = {"form": "by_size", "increment": p[:-1]}
            if model == 1:
                mean = {"form": "linear", "intercept": p[0], "slope": f"-{p[1]}"}
            elif model == 4:
                mean = {"form": "power", "coefficient": f"exp({p[0]})", "exponent": p[1]}
            elif model == 5:
                mean = {"form": "two_sizes", "pre_molt": p[0:4:2], "post_molt": p[1:4:2]}
            mean |= {"scale": f"exp({p[-1]})" if model == 4 else p[-1], **_CUT.get(kind, {})}
            self.growth[sex].append(
                biology.Growth(years=years, sex=sex, **mean, distribution=DISTRIBUTIONS[kind])
            )  # type: ignore[arg-type]

    def logistic(self, z50: Yearly, cv: Yearly, sign: str = "-") -> Curve:
        slope = [f"{sign}1 / ({a} * {b})" for a, b in zip(z50, cv, strict=True)]
        return Curve(form="logistic", z50=self.book.value(z50), slope=self.book.value(slope))

    def read_matrices(self, sex: Any, by_year: list[int], periods: Sequence[int]) -> None:
        """`periods` are in the file's order, and `by_year` has each year's."""
        book, n = self.book, self._last_bin(sex)
        # The file's rows are destinations.
        given = {
            k: book.tokens.numbers(n * n, "a growth probability", 0).reshape(n, n).T
            for k in periods
        }
        self.growth[sex] = [
            biology.Growth(years=years, sex=sex, form="matrix", matrix=given[k].tolist())
            for k, years in book.periods(by_year).items()
        ]

    def read_given(self, sex: str, by_year: list[int], periods: Sequence[int]) -> Curve:
        given = {k: _by_size(self.book, self._last_bin(sex), "a probability") for k in periods}
        return Curve(values=self.book.value([given[number] for number in by_year]))

    def _last_bin(self, sex: str) -> int:
        return self.book.data.last_bins[self.book.data.sexes.index(sex)]


def read_growing(book: ParameterBook, general: General) -> Growing:
    """The types, then the tables of parameters, then the values that are given."""
    tokens, sexes, growing = book.tokens, book.data.sexes, Growing(book)
    tokens.section = "growth and molting"
    kinds = {
        sex: (growing.matrix_type(), tokens.integer("an increment model"), book.blocks())
        for sex in sexes
    }
    molts = {sex: (_molt_type(book), book.blocks()) for sex in sexes}
    matures = {sex: _maturing_blocks(book) for sex in sexes if book.data.n_maturities == 2}

    def periods(blocks: list[range]) -> tuple[list[int], list[int]]:
        last = max(book.listed_years[-1] * book.layout.to_projection_end, book.data.years[-1])
        listed = book.block_numbers(blocks, range(book.data.first_year, last + 1))
        return book.block_numbers(blocks), list(dict.fromkeys(listed))

    for sex, (kind, model, _) in kinds.items():
        if kind in DISTRIBUTIONS:
            table = book.table("G_pars_est", growing.increment_words(sex, model))
            growing.add_parametric(sex, kind, model, table)
        elif kind in BY_INDIVIDUAL:
            growing.add_individual(sex, kind)
    for sex in (sex for sex, (kind, _) in molts.items() if kind == LOGISTIC):
        z50, cv = book.table("G_pars_est", [f"molt z50 {sex}", f"molt cv {sex}"])
        growing.p_molt[sex] = growing.logistic(z50, cv)
    for sex, (kind, _, blocks) in kinds.items():
        if kind not in (*DISTRIBUTIONS, *BY_INDIVIDUAL):
            growing.read_matrices(sex, *periods(blocks))
    for sex, (kind, blocks) in molts.items():
        if kind == GIVEN:
            growing.p_molt[sex] = growing.read_given(sex, *periods(blocks))
        if kinds[sex][0] == WITH_MOLTING:
            growing.p_molt.pop(sex, None)
    growing.p_mature = {sex: growing.read_given(sex, *periods(b)) for sex, b in matures.items()}
    if general.copy_growth and len(sexes) == 2:
        growing.copies_males, males = True, growing.p_molt.get("male")
        growing.growth["female"] = [rule.but(sex="female") for rule in growing.growth["male"]]
        growing.p_molt = dict.fromkeys(sexes, males) if males else {}
    return growing


def _molt_type(book: ParameterBook) -> int:
    kind = book.tokens.integer("a molt probability type", 0, 3)
    if kind == FREE:
        book.tokens.fail("molt type 3 is not supported, because GMACS misreads it")
    return kind


def _maturing_blocks(book: ParameterBook) -> list[range]:
    book.unsupported("maturing probabilities that are not read in")
    return book.blocks()


def read_mortality(book: ParameterBook) -> tuple[tuple[biology.NaturalMortality, ...], list[str]]:
    """The rules, and the base rates that are not relative to another, in order."""
    tokens, data = book.tokens, book.data
    tokens.section = "natural mortality"
    controls = [_mortality_controls(book, number) for number in range(len(data.groups))]
    for control in controls:
        count = 0 if control["mirror"] else control["breaks"]
        control["breaks"] = tokens.integers(count, "the bin of a break in M", 1, data.n_bins)
    bases: list[list[str]] = []  # [group][bin]
    rates: list[list[list[str]]] = []  # [group][year][bin]
    absolute = []
    for group, control in zip(data.groups, controls, strict=True):
        if control["mirror"]:
            bases.append(bases[control["mirror"] - 1])
            rates.append(rates[control["mirror"] - 1])
            continue
        words, relative = " ".join(group.values()), control["relative"]
        name = book.row(
            "M_pars_est", f"{'log M offset' if relative else 'natural mortality'} {words}"
        )
        base = (
            [f"{b} * exp({name})" for b in bases[relative - 1]]
            if relative
            else [name] * data.n_bins
        )
        absolute += [name] * (not relative)
        for size_bin in control["breaks"]:
            name = book.row("M_pars_est", f"natural mortality {words} from bin {size_bin}")
            base[size_bin - 1 :] = [
                f"{b} * exp({name})" if relative else name for b in base[size_bin - 1 :]
            ]
        by_year = [[b + factor for b in base] for factor in _trend(book, words, control["knots"])]
        changes = control["changes"]
        for years in changes.blocks:
            meaning = "log M offset" if changes.multiplies else "natural mortality"
            name = book.row("M_pars_est", f"{meaning} {words} {years.start}")
            for row in (year - data.first_year for year in years if year in data.years):
                by_year[row] = [
                    f"{m} * exp({name})" if changes.multiplies else name for m in by_year[row]
                ]
        in_year = book.linked("M_pars_est", f"natural mortality {words}", changes)
        by_year = [[in_year(m, y) for m in row] for y, row in zip(data.years, by_year, strict=True)]
        if followed := control["follows"]:
            ratios = [
                f" * {own} / ({other})"
                for own, other in zip(base, bases[followed - 1], strict=True)
            ]
            by_year = [
                [m + r for m, r in zip(year, ratios, strict=True)] for year in rates[followed - 1]
            ]
        bases.append(base)
        rates.append(by_year)
    return mortality_rules(book, rates), absolute


def mortality_rules(
    book: ParameterBook, rates: list[list[list[str]]]
) -> tuple[biology.NaturalMortality, ...]:
    """From a formula for each group, year and bin."""
    with located(book.tokens.where):
        return tuple(
            biology.NaturalMortality(
                **group, rate=book.value([m[0] if len(set(m)) == 1 else tuple(m) for m in by_year])
            )
            for group, by_year in zip(book.data.groups, rates, strict=True)
        )


def _mortality_controls(book: ParameterBook, earlier: int) -> dict[str, Any]:
    tokens = book.tokens
    control: dict[str, Any] = {
        "relative": tokens.integer("the group it is relative to", 0, max(earlier, 1))
    }
    control["relative"] *= earlier > 0
    is_spline = tokens.integer("the type", 0, 1)
    control["knots"] = tokens.count("knots", 30, 2 * is_spline) * is_spline
    control["breaks"] = tokens.count("size breaks", book.data.n_bins)
    control["mirror"] = tokens.integer("the earlier group that it mirrors", 0, earlier)
    control["changes"] = book.changes()
    control["follows"] = tokens.integer("the earlier group that it follows", 0, earlier)
    # GMACS looks these up in a list that has each shell condition too.
    mirror = control["mirror"] * (not book.arithmetic.mortality_mirrors_groups)
    named = [mirror] if control["mirror"] else [control["relative"], control["follows"]]
    if book.data.n_shells == 2 and max(named) > 1:
        tokens.depart(
            f"with two shell conditions GMACS takes M from another group than number {max(named)}. "
            "crabjax takes that one, so the results may differ"
        )
    return control


def _trend(book: ParameterBook, words: str, n_knots: int) -> list[str]:
    """A factor for each year: the exponential of a cubic spline with level ends."""
    if not n_knots:
        return [""] * len(book.data.years)
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    knots, heights = (
        [book.row("M_pars_est", f"M spline {kind} {k + 1} {words}") for k in range(n_knots)]
        for kind in ("knot", "value")
    )
    years = np.array([book.parameters[knot].start for knot in knots])
    if not (np.diff(years) > 0).all():
        book.tokens.fail("the knots of the spline in natural mortality must increase")
    weights = CubicSpline(years, np.eye(n_knots), bc_type="clamped")(book.data.years).tolist()
    sums = (
        " + ".join(f"{w!r} * {h}" for w, h in zip(row, heights, strict=True)) for row in weights
    )
    return [f" * exp({total})" for total in sums]
