"""The whole assessment: the advice, the evidence for it, and the report."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from crabjax import runtime
from crabjax.assessment.advice import (
    ChosenRule,
    add_fallback,
    advise,
    size_structured_advice,
    tier_4_advice,
    tier_5_advice,
)
from crabjax.assessment.diagnostics import THIS_ONE, StockStudies, Studies, SurveyStudies, gather
from crabjax.assessment.evidence import Author, Evidence
from crabjax.assessment.fallback import survey_in
from crabjax.assessment.plan import Plan
from crabjax.comparing.results import summary_in
from crabjax.errors import InputError
from crabjax.formats.saved import claim
from crabjax.formats.survey import hashes
from crabjax.formats.tier_models import read_history
from crabjax.inference.checks import Check, Judged
from crabjax.inference.execution.batch import Progress
from crabjax.inference.execution.cluster import connected
from crabjax.management.abc import P_STAR
from crabjax.management.advice import Advice
from crabjax.management.harvest_rules import LARGE_SIZE, Rule
from crabjax.model.stock import Model
from crabjax.model.tiers.stocks import Tier4Model, Tier5Model
from crabjax.report.contents import sections
from crabjax.report.drawing import from_the_end
from crabjax.report.items import Plot, plots_in
from crabjax.report.page import write_report
from crabjax.report.r import write_for_r
from crabjax.report.sections.overlays import overlay_tables
from crabjax.report.standard_tables import standard_tables
from crabjax.results.calls import public, reporting
from crabjax.results.fit import Fit, fit, verdict, warn_unless_trusted
from crabjax.results.loading import AnyModel, Parameters, load
from crabjax.results.posterior import Posterior
from crabjax.results.reopening import fit_behind
from crabjax.results.setup import Setup
from crabjax.results.study import claim_rules
from crabjax.store.files import plain
from crabjax.store.tables import SavedTables
from crabjax.studies.per_recruit import Asked


class _Family(NamedTuple):
    advice: Callable[..., Advice]
    studies: type[Studies] | None  # None if there is no fit


_FAMILIES: dict[type, _Family] = {
    Model: _Family(size_structured_advice, StockStudies),
    Tier4Model: _Family(tier_4_advice, SurveyStudies),
    Tier5Model: _Family(tier_5_advice, None),
}


@dataclass(frozen=True, eq=False, repr=False)
class Assessment(Judged):
    """A Tier 5 stock has no fit, and a fit that failed has no posterior."""

    fit: Fit | None
    posterior: Posterior | None
    tables: Mapping[str, pd.DataFrame]
    checks: tuple[Check, ...]
    _summary: Mapping[str, Any]

    def __repr__(self) -> str:
        trust = "" if self.trusted else "; not to be trusted, see .checks"
        model, ofl, abc = (self._summary[name] for name in ("model", "ofl", "abc"))
        return f"<Assessment of {model}: OFL {ofl}, ABC {abc}{trust}>"

    @property
    def figure_names(self) -> tuple[str, ...]:
        return tuple(self._plots)

    def figure(self, name: str) -> Figure:
        """One of the report's figures, newly drawn."""
        if name not in self._plots:
            raise InputError(f"There is no figure {name!r}. Choose from {', '.join(self._plots)}.")
        return self._plots[name].figure()

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        return plain(self._summary)

    @cached_property
    def _plots(self) -> dict[str, Plot]:
        return {plot.name: plot for plot in plots_in(sections(self._summary, self.tables))}


@public
def assess(
    model: AnyModel | str | Path,
    parameters: Parameters = None,
    *,
    jitters: int = 20,
    peels: int = 10,
    chains: int = 4,
    draws: int | None = None,
    warmup: int = 200,
    target_accept: float = 0.9,
    skip: Collection[str] = (),
    profiles: Sequence[str] = (),
    p_star: float = P_STAR,
    buffer: float | None = None,
    rule: str | Rule | None = None,
    large_size: float = LARGE_SIZE,
    average_years: str | None = None,
    esb: float | None = None,
    currencies: Mapping[str, float] | None = None,
    history: str | Path | None = None,
    compare: Sequence[str | Path] = (),
    seed: int = 0,
    corrected: bool = False,
    device: str | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> Assessment:
    """Fit, sample, set the OFL and ABC, and run the diagnostics that are not in `skip`.

    A GMACS or TCSAM02 model is first verified against its author's results, if it has any. If
    they agree, and no `parameters` are given, the fit starts at the author's estimates.
    Skipping "sample" leaves out the posterior, which "all" does not.
    With a state harvest `rule`, give next season's TAC. Bristol Bay's takes `esb`, in million lb.
    `currencies` are as in `per_recruit`.
    With `out`, write the report, its tables and figures, and `summary.json`.
    """
    model = load(model)
    family = _FAMILIES[type(model)]
    buffer = model.reference_points.buffer if buffer is None else buffer
    schedule = (chains, draws, warmup, target_accept)
    sizes = Asked.of(model, currencies).currencies if currencies else None
    plan = Plan(jitters, peels, *schedule, skip, profiles, p_star, buffer, compare, seed, sizes)
    plan = plan.checked()
    past = read_history(Path(history) if history else None)
    past = past if history else getattr(model, "history", past)
    if family.studies is None and (parameters is not None or compare or profiles):
        raise InputError(f"{model.name} is in Tier 5, so it has no fit to start or compare.")
    for path in plan.compare:  # a wrong folder should not wait for the fit
        summary_in(Path(path), required=True)
    with connected(scheduler):  # nor should a wrong address
        pass
    chosen = ChosenRule.of(model, rule, large_size, average_years, esb)
    survey = survey_in(model) if isinstance(model, Model) and model.fallback else None

    settings = {**plan.settings(), "history": hashes(history)}
    settings["rule"] = chosen and [chosen.name, large_size, average_years]
    settings["esb"] = esb
    with runtime.on_device(device), reporting(progress) as report:
        if family.studies is None:
            evidence, folder = Evidence(), None
            if out is not None:
                folder = claim(out, model, "assess", settings, seed)
        else:
            setup = Setup.of(model, parameters, corrected)
            author = Author.of(setup.model)
            from_author = parameters is None and author.start is not None
            setup = replace(setup, start=author.start) if from_author else setup
            saved = model if parameters is None and fit_behind(model, corrected) else None
            folder, model = setup.claim(out, "assess", seed, **settings), setup.model
            begin = (model, setup.start) if saved is None else (saved, None)
            with warnings.catch_warnings():  # each study's verdict is in the assessment's own
                warnings.filterwarnings("ignore", category=RuntimeWarning)
                fitted = fit(*begin, corrected=corrected, out=out, progress=report)
                evidence = gather(family.studies, fitted, plan, scheduler, out, report)
            author.record(evidence, from_author)
        advice, tables = advise(model, family.advice, evidence, plan, past)
        if survey is not None and isinstance(model, Model):
            add_fallback(model, survey, advice, tables, evidence)
        if chosen is not None and evidence.fit is not None:
            advice |= chosen.advice(evidence.fit, advice["abc"])
            if folder is not None:
                claim_rules(evidence.fit, folder, "assess", advice["tac"])
            evidence.note("harvest rule", chosen.checks)
        summary = plain({**advice, **evidence.summaries, **verdict(tuple(evidence.checks))})
        tables |= evidence.tables | standard_tables(summary, past, tables.get("abundance"))
        others = {str(path): SavedTables(Path(path) / "tables") for path in plan.compare}
        tables |= overlay_tables({**others, THIS_ONE: tables})
        if evidence.findings:
            tables["checks"] = evidence.table_of_findings()
        if folder is not None:
            parts = sections(summary, tables)
            with from_the_end(summary, tables, len(plots_in(parts))) as drawn:
                write_report(folder, summary, tables, parts, report, drawn=drawn)
            write_for_r(folder, summary)
            folder.write_json("summary.json", summary)
    result = Assessment(evidence.fit, evidence.posterior, tables, tuple(evidence.checks), summary)
    warn_unless_trusted("This assessment is not to be trusted.", result.checks)
    return result
