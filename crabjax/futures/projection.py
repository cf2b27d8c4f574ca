"""Futures of a stock under fixed policies, with every policy given the same recruits."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crabjax import runtime
from crabjax.errors import InputError
from crabjax.futures import rebuilding, start
from crabjax.futures.managed_stock import ManagedStock, Management
from crabjax.futures.outlook import Outlook
from crabjax.futures.recruits import LAG, Recruitment, Recruits, stream
from crabjax.futures.step import Harvest, Totals
from crabjax.inference.checks import Check
from crabjax.inference.execution.batch import Progress, Runner
from crabjax.management.harvest_rules import LARGE_SIZE, Rules, named_rules, tac_under
from crabjax.management.stock_recruit import MOST_F, Curve, maximum_yield
from crabjax.results.calls import public
from crabjax.results.fit import Evaluation
from crabjax.results.posterior import Posterior
from crabjax.results.study import running
from crabjax.store.folder import ResultFolder

COLUMNS = ("f", "tac", *Totals._fields, "recruitment", "b_msy")
MULTIPLES = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25)
_LEVELS = {"q025": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q975": 0.975}
_SHOWN = ("mmb", "retained", "total_catch", "f", "recruitment")

Amounts = float | str | Iterable[float | str]


class Scenario(NamedTuple):
    name: str
    policy: str  # "no_fishing", "f", "f_msy", "f_ofl", "catch", "rule" or "control_rule"
    value: Any = 0.0  # an F, a multiple of a reference F, a retained catch or a rule


# They are run for a stock below B_MSY, and reported apart from the scenarios.
_FOR_REBUILDING = (
    Scenario("no directed fishing", "f"),
    Scenario("75% of each year's F_OFL", "control_rule", 0.75),
)


def project_all(
    truths: Sequence[tuple[Outlook, Curve | None]],
    scenarios: Sequence[Scenario],
    years: int,
    recruitment: Recruitment,
    terms: Management | None,
    seed: int,
    progress: Progress,
) -> np.ndarray:
    """[scenario, replicate, year, column]. `terms` are needed only by harvest rules."""

    def future(replicate: int) -> list[Any]:
        outlook, curve = truths[replicate]
        harvest = harvests[outlook]
        recruits = recruitment.draw(outlook, curve, years, stream(seed, replicate, 0))
        stocks = ((ManagedStock(outlook, harvest, one.name), one) for one in scenarios)
        return [_project(stock, scenario, years, recruits, terms) for stock, scenario in stocks]

    def keep(replicate: int, rows: list[Any]) -> None:
        found[:, replicate] = rows
        progress("Projecting", next(done), len(truths))

    found, done = np.empty((len(scenarios), len(truths), years, len(COLUMNS))), count(1)
    harvests = {outlook: Harvest(outlook) for outlook in dict(truths)}
    if runtime.vectorising():
        Runner().map([partial(future, replicate) for replicate in range(len(truths))], keep)
        return found
    for replicate in range(len(truths)):  # a CPU's steps are too short to share between threads
        keep(replicate, future(replicate))
    return found


def _project(
    stock: ManagedStock,
    scenario: Scenario,
    years: int,
    recruits: Recruits,
    terms: Management | None,
) -> Sequence[tuple[float, ...]]:
    """Reference points stay at today's values, as a rebuilding target does."""
    (name, policy, value), outlook = scenario, stock.outlook
    reference = {"f_msy": outlook.f_msy, "f_ofl": outlook.f_ofl}.get(policy, 1.0)
    rows, tac = [], math.nan
    for _ in range(years):
        if policy == "rule":
            assert terms is not None
            now = stock.situation(terms, outlook.b_msy, tac)
            tac = tac_under(name, value, now)
            f = stock.harvest.f_for(stock.numbers, tac, terms.most_killed(now))
        elif policy == "catch":
            tac, f = value, stock.harvest.f_for(stock.numbers, value)
        elif policy == "control_rule":
            points = (np.zeros(outlook.numbers.shape[-1]), outlook.b_msy, outlook.f_msy)
            f = value * stock.harvest.limits(stock.numbers, *points).f_ofl
        else:
            f = value * reference
        totals = stock.pass_year(f, recruits, bycatch=policy != "no_fishing").totals
        rows.append((f, tac, *totals, stock.recruitment[-1], outlook.b_msy))
    return rows


def rebuilt(status: np.ndarray, status_now: np.ndarray) -> np.ndarray:
    """[replicate, year], from year 0: whether MMB has yet been at or above B_MSY."""
    return np.maximum.accumulate(np.column_stack([status_now, status]) >= 1, axis=1)


def years_to_rebuild(has_rebuilt: np.ndarray) -> float:
    """Until half of the futures have rebuilt; NaN if that is beyond the projection."""
    enough = has_rebuilt.mean(0) >= 0.5
    return float(enough.argmax()) if enough.any() else math.nan


@dataclass(frozen=True, eq=False, repr=False)
class Projection(start.Futures):
    POLICY, COLUMNS = "scenario", COLUMNS
    TABLES = (
        *("scenarios", "timeseries", "probabilities", "dynamic_b0", "stock_recruit"),
        *("rebuilding_chances", "catch_options"),
    )

    policies: tuple[Scenario, ...]
    recruitment: Recruitment
    truths: list[tuple[Outlook, Curve | None]]
    draws_at_msy: list[dict[str, float]] = field(default_factory=list)
    catch_options: pd.DataFrame = field(default_factory=pd.DataFrame)  # for the coming year
    rebuilding_mmb: Sequence[np.ndarray] = ()  # [replicate, year], for each of `_FOR_REBUILDING`
    generation_time: float = math.nan
    generation_given: bool = False

    def _of_user_code(self) -> Any:
        ruled = [one.policy == "rule" for one in self.policies]
        return self.values[ruled][..., COLUMNS.index("tac")].mean((1, 2)) if any(ruled) else None

    @cached_property
    def scenarios(self) -> pd.DataFrame:
        """The decision table. Amounts are medians over replicates, but for `mean_retained`."""
        rows = []
        for scenario, (_, own) in zip(self.policies, self._by_policy(), strict=True):
            status = own["mmb"] / own["b_msy"]
            has_rebuilt = rebuilt(status, self._status_now)
            time = years_to_rebuild(has_rebuilt)
            first = ("f", "retained", "total_catch", "mmb")
            rows.append(
                {
                    "name": scenario.name,
                    "policy": scenario.policy,
                    **{f"first_{name}": np.median(own[name][:, 0]) for name in first},
                    "mean_retained": own["retained"].mean(),
                    "final_mmb": np.median(own["mmb"][:, -1]),
                    "final_mmb_over_b_msy": np.median(status[:, -1]),
                    "p_overfished_at_end": np.mean(status[:, -1] < self.msst_share),
                    "p_ever_overfished": np.mean((status < self.msst_share).any(1)),
                    "p_catch_not_taken": np.mean(own["retained"] < own["tac"] * (1 - 1e-6)),
                    "p_rebuilt_by_end": has_rebuilt[:, -1].mean(),
                    "years_to_rebuild": time,
                    "rebuilt_year": self.years[0] - 1 + time,
                    "years_to_b_msy": rebuilding.years_until_half(self._chance_above(own["mmb"])),
                }
            )
        return pd.DataFrame(rows)

    @cached_property
    def timeseries(self) -> pd.DataFrame:
        """The mean and quantiles over replicates, by scenario, quantity and year."""
        tables = [
            pd.DataFrame(
                {"scenario": scenario, "quantity": name, "year": self.years}
                | {"mean": own[name].mean(0), **start.bands(own[name], _LEVELS)}
            )
            for scenario, own in self._by_policy()
            for name in _SHOWN
        ]
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def probabilities(self) -> pd.DataFrame:
        """By scenario and year, with binomial Monte Carlo errors."""
        tables = []
        for scenario, own in self._by_policy():
            status, columns = own["mmb"] / own["b_msy"], dict[str, np.ndarray]()
            for name, event in {
                "p_overfished": status < self.msst_share,
                "p_above_b_msy": status >= 1,
                "p_rebuilt": rebuilt(status, self._status_now)[:, 1:],
            }.items():
                p = event.mean(0)
                columns |= {name: p, f"{name}_se": np.sqrt(p * (1 - p) / len(event))}
            tables.append(pd.DataFrame({"scenario": scenario, "year": self.years, **columns}))
        return pd.concat(tables, ignore_index=True)

    @property
    def rebuilding_chances(self) -> pd.DataFrame:
        """The runs behind T_min and T_max; no rows for a stock at or above B_MSY."""
        rows = [
            (run.name, year, chance)
            for run, mmb in zip(_FOR_REBUILDING, self.rebuilding_mmb, strict=False)
            for year, chance in zip(self.years, self._chance_above(mmb)[1:], strict=True)
        ]
        return pd.DataFrame(rows, columns=["run", "year", "p_above_b_msy"])

    @property
    def rebuilding(self) -> dict[str, Any] | None:
        """T_min and T_max, in years from the last assessed. None at or above B_MSY."""
        if not len(self.rebuilding_mmb):
            return None
        t_min, at_75 = map(
            rebuilding.years_until_half, map(self._chance_above, self.rebuilding_mmb)
        )
        return {
            "t_min": t_min,
            "t_max": rebuilding.longest_times(t_min, self.generation_time, at_75),
            "years_at_75_percent": at_75,
            "generation_time": self.generation_time,
            "generation_given": self.generation_given,
        }

    def _chance_above(self, mmb: np.ndarray) -> np.ndarray:
        b_msy = np.array([[outlook.b_msy] for outlook, _ in self.truths])
        return rebuilding.chance_above(mmb / b_msy, self._status_now)

    @cached_property
    def dynamic_b0(self) -> pd.DataFrame:
        """MMB had there been the same recruits and no fishing. Limits need a posterior."""
        central = self.origin.central
        table = pd.DataFrame(
            {"year": central.years, "mmb": central.mmb, "b0": central.unfished_mmb}
        )
        table["mmb_over_b0"] = table["mmb"] / table["b0"].where(table["b0"] > 0)
        if self.origin.posterior is None:
            return table
        drawn = np.array([outlook.unfished_mmb for outlook, _ in self.truths])
        return table.assign(**start.bands(drawn, {"b0_q025": 0.025, "b0_q975": 0.975}))

    @cached_property
    def stock_recruit(self) -> pd.DataFrame:
        """The pairs that a curve was fitted to; no rows without a curve."""
        central, curve = self.origin.central, self._curve
        rows = self.recruitment.pairs(central) if curve else np.zeros(0, int)
        spawners = central.mmb[rows - self.recruitment.lag]
        pairs = {"spawners": spawners, "recruits": central.recruitment[rows]}
        expected = curve(spawners) if curve else spawners
        return pd.DataFrame({"year": central.years[rows], **pairs, "expected": expected})

    @cached_property
    def msy(self) -> dict[str, Any] | None:
        """With a curve: its reference points and OFL. Tier 1 from a posterior, else Tier 2."""
        if self._curve is None:
            return None
        found: dict[str, Any] = at_msy(self.origin.central, self._curve)
        drawn = [one["f_msy"] for one in self.draws_at_msy]
        found |= {"form": self._curve.form, "f_msy_at_estimates": found["f_msy"]}
        if len(drawn) > 1:
            found["f_msy_draws"] = start.bands(np.array(drawn), _LEVELS)
            found["f_msy_se"] = np.std(drawn, ddof=1) / math.sqrt(len(drawn))
        rates = drawn if len(drawn) > 1 else [found["f_msy"]]
        return found | tier_limits(self.origin.central, found["b_msy"], rates)

    @property
    def checks(self) -> tuple[Check, ...]:
        return (*self.origin.checks(), *self._checks())

    @cached_property
    def _curve(self) -> Curve | None:
        return self.recruitment.curve(self.origin.central)

    @cached_property
    def _status_now(self) -> np.ndarray:
        return np.array([outlook.mmb[-1] / outlook.b_msy for outlook, _ in self.truths])

    def _checks(self) -> Iterator[Check]:
        yield from start.rule_cautions(self.origin.model, rules_in(self.policies))
        yield from start.curve_at_limit(self._curve)
        yield from self._finite()
        short = self.scenarios.query("policy == 'catch' and p_catch_not_taken > 0")
        for name, share in zip(short["name"], short["p_catch_not_taken"], strict=True):
            finding = (
                f"Under {name}, an F of {MOST_F:g} falls short in {100 * share:.3g}% of years."
            )
            yield Check("catch", True, finding, "Those years take what that F can.", True)
        if self.msy is None:
            return
        if limited := sum(bool(one["at_limit"]) for one in self.draws_at_msy):
            finding = (
                f"The curve's fit ends on a limit in {limited} of {len(self.draws_at_msy)} draws."
            )
            advice = "The distribution of F_MSY then depends on that limit."
            yield Check("stock_recruit_draws", True, finding, advice, True)
        rates = [self.msy["f_msy_at_estimates"], *(one["f_msy"] for one in self.draws_at_msy)]
        if rising := sum(rate >= MOST_F for rate in rates):
            where = f" in {rising} of {len(rates)} fitted curves" * (len(rates) > 1)
            finding = f"The yield is still rising at an F of {MOST_F:g}{where}."
            advice = "F_MSY is put at that limit. Do not use it for Tier 1 or 2."
            yield Check("f_msy", True, finding, advice, True)
        if not self.msy["b_msy"] > 0:
            finding = "Under this curve the stock cannot replace itself, so it has no MSY."
            yield Check("f_msy", True, finding, "Try a higher steepness.", True)

    def _findings(self) -> dict[str, Any]:
        central, scenarios = self.origin.central, self.scenarios.to_dict("records")
        for scenario in scenarios:
            series = self.timeseries[self.timeseries["scenario"] == scenario["name"]]
            chances = self.probabilities[self.probabilities["scenario"] == scenario["name"]]
            for name in ("mmb", "retained", "total_catch"):
                scenario[name] = series.loc[series["quantity"] == name, "median"].to_numpy()
            for name in ("p_overfished", "p_rebuilt", "p_above_b_msy"):
                scenario[name] = chances[name].to_numpy()
        return {
            "b_msy": central.b_msy,
            "msst": self.msst_share * central.b_msy,
            "f_msy": central.f_msy,
            "f_ofl": central.f_ofl,
            "current_mmb": central.mmb[-1],
            "years": self.years,
            "replicates": len(self.truths),
            "from_posterior": self.origin.posterior is not None,
            "recruitment": asdict(self.recruitment),
            "scenarios": scenarios,
            "dynamic_b0": self.dynamic_b0.to_dict("list"),
            "msy": self.msy,
            "rebuilding": self.rebuilding,
            "catch_options": self.catch_options,
            "conventions": start.conventions(rules_in(self.policies)),
        }

    def _write(self, folder: ResultFolder, command: str) -> None:
        from crabjax.report.futures.projections import write_projection_report

        self._write_with(write_projection_report, folder, command)


@public
def project(
    fit: Evaluation | Posterior,
    *,
    f: Amounts = (),
    f_ofl: Amounts = (),
    catch: Amounts = (),
    rules: Rules = (),
    years: int = 20,
    replicates: int = 500,
    recruitment: str = "resample",
    recruitment_years: str | None = None,
    steepness: float | None = None,
    lag: int = LAG,
    large_size: float = LARGE_SIZE,
    average_years: str | None = None,
    generation_time: float | None = None,
    seed: int = 0,
    device: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> Projection:
    """Futures with no fishing, and under each directed F, multiple of F_OFL, catch and rule.

    Given no policy, it runs 0 to 1.25 times F_OFL. An `f` may also be "f_msy".
    A stock below B_MSY also gets T_min and T_max, for which `generation_time` may be given.
    It runs on the CPU, unless `device` is "cuda".
    """
    origin, policies = start.Origin(fit, "a projection"), scenarios_of(f, f_ofl, catch, rules)
    start.require_design(len(policies), replicates, years, seed)
    recruits = start.recruitment_for(origin.model, recruitment, recruitment_years, steepness, lag)
    require_generation(generation_time)
    ruled = rules_in(policies)
    terms = Management.of(origin.model, large_size, average_years, rules=ruled) if ruled else None
    if recruitment == "mean" and origin.posterior is None:
        replicates = 1  # they would all be the same
    names = tuple(one.name for one in policies)
    settings = {"scenarios": list(names), "recruitment": asdict(recruits)}
    design = {"years": years, "replicates": replicates, "posterior": origin.identity()}
    rule_terms = {"large_size": large_size, "average_years": average_years}
    record: dict[str, Any] = {**settings, **design, **rule_terms, "seed": seed}
    record["generation_time"] = generation_time
    with running(origin.fit, "project", device or "cpu", None, out, progress, **record) as run:
        truths = origin.truths(replicates, seed, recruits)
        central = origin.central
        runs = (*policies, *(_FOR_REBUILDING if central.mmb[-1] < central.b_msy else ()))
        values = project_all(truths, runs, years, recruits, terms, seed, run.progress)
        values, for_rebuilding = np.split(values, [len(policies)])
        distinct = dict(truths) if origin.posterior else {}
        drawn = [at_msy(outlook, curve) for outlook, curve in distinct.items() if curve]
        catches = [one.value for one in policies if one.policy == "catch"]
        found = Projection(
            *(origin.fit, origin, names, values, policies, recruits, truths, drawn),
            catch_options=rebuilding.catch_options(central, list(distinct), catches),
            rebuilding_mmb=list(for_rebuilding[..., COLUMNS.index("mmb")]),
            generation_time=generation_time or rebuilding.generation_time(central, recruits.lag),
            generation_given=generation_time is not None,
        )
    return run.finish(found)


def require_generation(years: float | None) -> None:
    if years is not None and not 0 < years <= 100:
        raise InputError(f"A generation time is above 0 and at most 100 years, not {years}.")


def rules_in(scenarios: Sequence[Scenario]) -> dict[str, Any]:
    return {one.name: one.value for one in scenarios if one.policy == "rule"}


def scenarios_of(f: Amounts, f_ofl: Amounts, catch: Amounts, rules: Rules) -> tuple[Scenario, ...]:
    found = [
        Scenario("F_MSY", "f_msy", 1.0)
        if str(given).strip().lower() == "f_msy"
        else _fixed("f", given)
        for given in _listed(f)
    ]
    found += [_fixed("f_ofl", given) for given in _listed(f_ofl)]
    found += [_fixed("catch", given) for given in _listed(catch)]
    found += [Scenario(f"rule {name}", "rule", rule) for name, rule in named_rules(rules).items()]
    found = found or [_fixed("f_ofl", multiple) for multiple in MULTIPLES]
    return (Scenario("no fishing", "no_fishing"), *{one.name: one for one in found}.values())


def _listed(given: Amounts) -> list[Any]:
    if isinstance(given, str):
        return given.split(",")
    return list(given) if isinstance(given, Iterable) else [given]


def _fixed(policy: str, given: Any) -> Scenario:
    what, name, most = {
        "f": ("An F", "F = {:.10g}", 1e3),
        "f_ofl": ("A multiple of F_OFL", "{:.10g} x F_OFL", 1e3),
        "catch": ("A catch", "catch {:.10g}", 1e15),
    }[policy]
    try:
        value = float(given)
    except (TypeError, ValueError):
        value = math.nan
    if not 0 <= value <= most:
        raise InputError(f"{what} is a number from 0 to {most:g}, not {given!r}.")
    return Scenario(name.format(value), policy, value)


def at_msy(outlook: Outlook, curve: Curve) -> dict[str, float]:
    """The curve, and the equilibrium with the largest retained catch. Bycatch goes on."""
    f_msy, steady = maximum_yield(curve, Harvest(outlook).per_recruit)
    recruits = curve.steady_recruits(curve.unfished_per_recruit)
    return {
        "a": curve.a,
        "b": curve.b,
        "sd": curve.sd,
        "steepness": curve.steepness,
        "unfished_recruitment": recruits,
        "b0": recruits * curve.unfished_per_recruit,
        "f_msy": f_msy,
        "b_msy": steady.spawners,
        "msy": steady.killed,
        "msy_retained": steady.retained,
        "at_limit": curve.at_limit,
    }


def tier_limits(outlook: Outlook, b_msy: float, f_msy: Sequence[float]) -> dict[str, float]:
    """One F_MSY is Tier 2. Draws of it are Tier 1, which uses their arithmetic mean."""
    reference, no_sizes = float(np.mean(f_msy)), np.zeros(outlook.numbers.shape[-1])
    found = {"tier": 1 if len(f_msy) > 1 else 2, "f_msy": reference}
    names = ("f_ofl", "projected_mmb", "ofl")
    if not b_msy > 0:
        return found | dict.fromkeys(names, np.nan)
    limits = Harvest(outlook).limits(outlook.numbers, no_sizes, b_msy, reference)
    return found | {name: getattr(limits, name) for name in names}
