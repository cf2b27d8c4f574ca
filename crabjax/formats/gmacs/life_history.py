"""The control file's weights, growth, molting, maturing and natural mortality."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from crabjax.formats.gmacs.parameter_tables import ParameterBook
from crabjax.formats.gmacs.recruitment import General
from crabjax.formats.tokens import located
from crabjax.model.biology import (
    Growth,
    MatureBiomass,
    Molting,
    NaturalMortality,
    Probability,
    Weight,
)
from crabjax.model.curves import Curve

_DISTRIBUTIONS = {3: "gamma_increment", 4: "gamma_size", 8: "normal_increment"}
_INCREMENT_MODELS = {
    1: ("intercept", "slope", "scale"),
    4: ("log coefficient", "exponent", "log scale"),
    5: ("small size", "small size after", "large size", "large size after", "scale"),
}
_READ_IN, _WITH_MOLTING = 1, 2


def read_weights(book: ParameterBook) -> tuple[Weight, ...]:
    tokens, data, rules = book.tokens, book.data, []
    tokens.section = "weight at size"
    form = tokens.integer("the form", 1, 3)
    for group in data.groups:
        if form == 1:
            weight = "{!r} * size^{!r}".format(*tokens.numbers(2, "a coefficient", 0).tolist())
        else:
            count = len(data.years) if form == 3 else 1
            weight = book.value([_by_size(book, data.n_bins, "a weight") for _ in range(count)])
        rules.append(Weight(**group, weight=weight))
    return tuple(rules)


def read_maturity(book: ParameterBook, general: General) -> tuple[MatureBiomass, list[int]]:
    """Also returns each sex's last bin of recruits."""
    tokens, data = book.tokens, book.data
    tokens.section = "maturity and recruit sizes"
    ogives = tuple(
        Probability(
            sex=sex, probability=Curve(values=_by_size(book, data.n_bins, "a mature share"))
        )
        for sex in data.sexes
    )
    tokens.numbers(data.n_sexes * data.n_bins, "a legal share")
    last_bins = tokens.integers(data.n_sexes, "the last bin of recruits", 1, data.n_bins)
    counts = tokens.integer("the functional-maturity switch", 0, 1) or data.n_maturities == 1
    return MatureBiomass(ogive=ogives if counts else (), male_weight=general.male_weight), last_bins


def _by_size(book: ParameterBook, count: int, what: str) -> tuple[float, ...]:
    values = book.tokens.numbers(count, what, 0).tolist()
    return (*values, *[0.0] * (book.data.n_bins - count))


class Growing:
    """Reads the types, then the tables of parameters, then the values that are given."""

    def __init__(self, book: ParameterBook, general: General) -> None:
        self.book, self.general = book, general
        tokens, data = book.tokens, book.data
        tokens.section = "growth and molting"
        kinds = [
            (self._matrix_type(), tokens.integer("an increment model"), book.blocks())
            for _ in data.sexes
        ]
        molts = [(self._molt_type(), book.blocks()) for _ in data.sexes]
        matures = [self._maturing_blocks() for _ in data.sexes if data.n_maturities == 2]
        self.increment_models = [model if kind in _DISTRIBUTIONS else 0 for kind, model, _ in kinds]

        self.growth: dict[str, list[Growth]] = {}
        for sex, (kind, model, _) in zip(data.sexes, kinds, strict=True):
            if kind in _DISTRIBUTIONS:
                self.growth[sex] = list(self._parametric(sex, kind, model))
        pairs = list(zip(data.sexes, molts, strict=True))
        self.p_molt = {sex: self._logistic(sex) for sex, (kind, _) in pairs if kind == 2}
        for sex, (kind, _, blocks) in zip(data.sexes, kinds, strict=True):
            if kind not in _DISTRIBUTIONS:
                self.growth[sex] = list(self._matrices(sex, blocks))
        self.p_molt |= {sex: self._given(sex, blocks) for sex, (kind, blocks) in pairs if kind == 0}
        for sex, (kind, _, _) in zip(data.sexes, kinds, strict=True):
            if kind == _WITH_MOLTING:
                self.p_molt.pop(sex, None)
        self.p_mature = {
            sex: self._given(sex, b) for sex, b in zip(data.sexes, matures, strict=False)
        }
        if general.females_copy_growth and data.n_sexes == 2:
            self.growth["female"] = [rule.but(sex="female") for rule in self.growth["male"]]
            self.p_molt = (
                dict.fromkeys(data.sexes, self.p_molt["male"]) if "male" in self.p_molt else {}
            )

    def rules(self) -> tuple[Growth, ...]:
        return tuple(rule for sex in self.book.data.sexes for rule in self.growth[sex])

    def molting(self) -> Molting:
        p_molt, p_mature = (
            tuple(Probability(sex=sex, probability=curve) for sex, curve in curves.items())  # type: ignore[arg-type]
            for curves in (self.p_molt, self.p_mature)
        )
        return Molting(probability=p_molt, maturing=p_mature, terminal=self.general.terminal_molt)

    def _matrix_type(self) -> int:
        kind = self.book.tokens.integer("a growth matrix type", 1, 12)
        if kind in (5, 6, 7):
            self.book.tokens.fail("von Bertalanffy growth (types 5 to 7) is not supported")
        if kind > 8:
            self.book.tokens.fail(
                f"growth type {kind} is not supported; it looks like 2.20.35 or later"
            )
        return kind

    def _molt_type(self) -> int:
        kind = self.book.tokens.integer("a molt probability type", 0, 3)
        if kind == 3:
            self.book.tokens.fail("molt type 3 is not supported, because GMACS misreads it")
        return kind

    def _maturing_blocks(self) -> list[range]:
        self.book.unsupported("maturing probabilities that are not read in")
        return self.book.blocks()

    def _parametric(self, sex: Any, kind: int, model: int) -> Iterator[Growth]:
        book = self.book
        by_bin = (*(f"increment bin {b + 1}" for b in range(book.data.n_bins)), "scale")
        words = by_bin if model in (2, 3) else _INCREMENT_MODELS.get(model)
        if words is None:
            book.tokens.fail(f"the increment model of {sex}s is {model}; it must be 1 to 5")
        if _DISTRIBUTIONS[kind] == "normal_increment" and self._last_bin(sex) < book.data.n_bins:
            book.tokens.warn(
                f"under normal growth, GMACS 2.20.32 lets {sex}s outgrow their last bin and then "
                "loses them. crabjax keeps them in that bin, so the results differ"
            )
        table = book.table("G_pars_est", [f"growth {word} {sex}" for word in words])
        for p, years in book.periods(list(zip(*table, strict=True))).items():
            mean: dict[str, Any] = {"form": "by_size", "increment": p[:-1]}
            if model == 1:
                mean = {"form": "linear", "intercept": p[0], "slope": f"-{p[1]}"}
            elif model == 4:
                mean = {"form": "power", "coefficient": f"exp({p[0]})", "exponent": p[1]}
            elif model == 5:
                mean = {"form": "two_sizes", "pre_molt": p[0:4:2], "post_molt": p[1:4:2]}
            mean |= {"scale": f"exp({p[-1]})" if model == 4 else p[-1]}
            yield Growth(years=years, sex=sex, **mean, distribution=_DISTRIBUTIONS[kind])  # type: ignore[arg-type]

    def _logistic(self, sex: str) -> Curve:
        z50, cv = self.book.table("G_pars_est", [f"molt z50 {sex}", f"molt cv {sex}"])
        slope = [f"-1 / ({a} * {b})" for a, b in zip(z50, cv, strict=True)]
        return Curve(form="logistic", z50=self.book.value(z50), slope=self.book.value(slope))

    def _last_bin(self, sex: str) -> int:
        return self.book.data.last_bins[self.book.data.sexes.index(sex)]

    def _matrices(self, sex: Any, blocks: list[range]) -> Iterator[Growth]:
        book, n = self.book, self._last_bin(sex)
        for years in book.periods(book.block_numbers(blocks)).values():
            # The file's rows are destinations.
            matrix = book.tokens.numbers(n * n, "a growth probability", 0).reshape(n, n).T
            yield Growth(years=years, sex=sex, form="matrix", matrix=matrix.tolist())

    def _given(self, sex: str, blocks: list[range]) -> Curve:
        book, numbers = self.book, self.book.block_numbers(blocks)
        given = {
            k: _by_size(book, self._last_bin(sex), "a probability") for k in book.periods(numbers)
        }
        return Curve(values=book.value([given[number] for number in numbers]))


def read_mortality(book: ParameterBook) -> tuple[tuple[NaturalMortality, ...], list[str]]:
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
        for years in control["blocks"]:
            meaning = "log M offset" if control["multiplies"] else "natural mortality"
            name = book.row("M_pars_est", f"{meaning} {words} {years[0]}")
            for row in (year - data.first_year for year in years if year in data.years):
                by_year[row] = [
                    f"{m} * exp({name})" if control["multiplies"] else name for m in by_year[row]
                ]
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
    with located(tokens.where):
        rules = tuple(
            NaturalMortality(
                **group, rate=book.value([m[0] if len(set(m)) == 1 else tuple(m) for m in by_year])
            )
            for group, by_year in zip(data.groups, rates, strict=True)
        )
    return rules, absolute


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
    control["blocks"], control["multiplies"] = (
        book.blocks(),
        tokens.integer("the block function", 0, 1),
    )
    book.unsupported("environmental links")
    tokens.integer("a treatment")
    book.unsupported("yearly deviations of natural mortality")
    tokens.numbers(2, "a deviation setting")
    control["follows"] = tokens.integer("the earlier group that it follows", 0, earlier)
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
