"""What an assessment found, as the chapter's sentences."""

from collections.abc import Iterator

import numpy as np

from crabjax.report import headline
from crabjax.report.items import amount
from crabjax.report.sections.fits import DATA_KINDS
from crabjax.report.words import words
from crabjax.safe import quotes
from crabjax.safe.assessed import Assessed
from crabjax.safe.methods import listing
from crabjax.safe.quotes import both, recruits

Sentences = Iterator[str]


def catches(one: Assessed) -> Sentences:
    summary = one.summary
    if summary["completed_catch"] is not None:
        yield f"The total catch in {one.year(-1)} was {both(one, summary['completed_catch'])}."
    if (
        "abundance" in one.tables
        and (kept := one.tables["abundance"].set_index("year")["retained_catch"].dropna()).any()
    ):
        yield (
            f"In the model, the retained catch of {one.year(-1)} is {both(one, kept.iloc[-1])}, "
            f"and the largest is {both(one, kept.max())}, in {one.years([kept.idxmax()])[0]}."
        )


def data(one: Assessed) -> Sentences:
    rows = one.tables["series"].query("fitted")
    last = rows["years"].str.extract(r"(\d+)$")[0].fillna("").groupby(rows["kind"], sort=False)
    told = (
        f"{DATA_KINDS[str(kind)].lower()} ({len(years)} series"
        f"{years.max() and ', to '}{years.max()})"
        for kind, years in last
    )
    yield f"The assessment uses these data: {listing(told)}."


def left_out(one: Assessed) -> Sentences:
    if len(rows := one.tables["series"].query("not fitted")):
        names = (
            f"{words(row.series)} ({DATA_KINDS[str(row.kind)].lower()})"
            for row in rows.itertuples()
        )
        yield f"These series are in the model's files with a weight of zero: {'; '.join(names)}."


def biomass(one: Assessed) -> Sentences:
    summary = one.summary
    if not np.isfinite(mmb := np.array(summary.get("mmb", [None]), float)).all():
        yield "Biomass is not estimated."
        return
    yield (
        f"Mature male biomass (MMB) at mating in {one.year(-1)} is estimated at "
        f"{both(one, summary['current_mmb'])}. The highest estimate is {both(one, mmb.max())}, in "
        f"{one.years([summary['years'][mmb.argmax()]])[0]}. If the OFL is caught, MMB in "
        f"{one.year()} is projected at {both(one, summary['projected_mmb'])}."
    )


def recruitment(one: Assessed) -> Sentences:
    summary = one.summary
    if not np.isfinite(new := np.array(summary.get("recruitment", [None]), float)).all():
        yield "Recruitment is not estimated."
        return
    yield (
        f"Mean recruitment over {summary['averaging_years']} is "
        f"{recruits(one, summary['mean_recruitment']) or 'unknown'}. The estimate for "
        f"{one.year(-1)} is {recruits(one, new[-1])}, and the largest is "
        f"{recruits(one, new.max())}, in {one.years([summary['years'][new.argmax()]])[0]}."
    )


def status(one: Assessed) -> Sentences:
    yield from headline.determinations(one.rounded())[:2]


def overfishing_level(one: Assessed) -> Sentences:
    summary, rounded = one.summary, one.rounded()
    yield headline.determinations(rounded)[2]
    if len(one.units) > 1 and summary["ofl"] is not None:
        yield f"In pounds, the OFL is {quotes.biomass(one, summary['ofl'], one.units[1])}."
    if summary["b_msy"] is not None:
        yield (
            f"The stock is in Tier {summary['tier']}{summary['level'] or ''}. B_MSY is "
            f"{both(one, summary['b_msy'])}, F_MSY is {amount(summary['f_msy'], 3) or 'unknown'} "
            f"and F_OFL is {amount(summary['f_ofl'], 3) or 'unknown'} per year."
        )
    yield from headline.corrected(rounded)
    yield from headline.other_limits(summary)


def distribution(one: Assessed) -> Sentences:
    if "ofl_draws" not in one.tables:
        yield "The OFL has no distribution in this assessment."
        return
    draws = one.tables["ofl_draws"]["ofl"]
    low, median, high = (both(one, value) for value in draws.quantile([0.05, 0.5, 0.95]))
    source = "a bootstrap" if one.summary["ofl_basis"] == "average catch" else "the posterior"
    yield (
        f"Among {len(draws):,} draws from {source}, the median OFL is {median}, and 90% lie "
        f"between {low} and {high}."
    )


def catch_limit(one: Assessed) -> Sentences:
    yield headline.abc(one.rounded())
    if len(one.units) > 1 and one.summary["abc"] is not None:
        yield f"In pounds, the ABC is {quotes.biomass(one, one.summary['abc'], one.units[1])}."


def convergence(one: Assessed) -> Sentences:
    summary = one.summary
    if "converged" in summary:
        yield (
            f"The fit {'converged' if summary['converged'] else 'did not converge'}, with a "
            f"largest gradient of {amount(summary['max_gradient'], 2) or 'unknown size'}."
        )
    if search := summary.get("jitter"):
        yield (
            f"A search made {search['runs']} fits from scattered starts, of which "
            f"{search['converged']} converged, and found {search['optima']} "
            f"{'optimum' if search['optima'] == 1 else 'optima'}."
        )
    if drawn := summary.get("posterior"):
        yield (
            f"The posterior has {drawn['chains']} chains of {drawn['draws']:,} draws, of which "
            f"{drawn['divergences']} diverged. The OFL has an effective sample size of "
            f"{drawn['ofl']['ess_bulk'] or 0:,.0f} and an R-hat of "
            f"{amount(drawn['ofl']['r_hat'], 4) or 'unknown size'}."
        )
    if (rho := summary.get("mohns_rho", {}).get("mmb")) is not None:
        yield f"Mohn's rho for MMB is {rho:+.3f}."
    if summary.get("skipped"):
        yield f"These steps were left out: {listing(summary['skipped'])}."


def cautions(one: Assessed) -> Sentences:
    """Those about the input name the author's own files and lines, so they stay in the report."""
    warned = [check for check in one.summary["checks"] if check["passed"] and check["warning"]]
    yield from (words(c["finding"]) for c in warned if c["name"] not in ("input", "units"))
    if count := sum(check["name"] == "input" for check in warned):
        yield f"Remarks on the input files, which the assessment's report lists: {count}."


def alerts(one: Assessed) -> Sentences:
    """What must be read before any number."""
    summary = one.summary
    if not summary["trusted"]:
        failures = " ".join(headline.failures(summary))
        yield f"Do not use the results of {one.name}: it failed its checks. {failures}"
    for finding in (c["finding"] for c in summary["checks"] if c["passed"]):
        if finding.startswith("units: "):
            yield f"The units of {one.name} may be mislabelled: {finding.removeprefix('units: ')}"
    if "sample" in summary.get("skipped", ()) and summary["abc"] is None:
        yield f"There is no ABC from {one.name}, because its assessment left out the posterior."
