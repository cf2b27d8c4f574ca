"""The sections of a crab SAFE chapter, in order, with what crabjax and the author put in each."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from crabjax.comparing.comparison import Comparison
from crabjax.report import headline
from crabjax.report.specifications import fallback as fallback_report
from crabjax.safe import findings, methods, summary_tables, tables
from crabjax.safe.assessed import Assessed
from crabjax.safe.document import Blocks, Cell, Figure, Gap, Heading, Paragraph, Table, cite
from crabjax.safe.prose import Author
from crabjax.store.folder import ResultFolder

# The report's sections, whose figures each part of the chapter cites.
_OF_THE_FIT = ("Survey", "Fit to the data", "Size compositions", "Residuals and weights")
_OF_THE_STOCK = ("The stock", "Biology", "Fleets")
_OF_THE_REFITS = (
    "Retrospective",
    "Optima",
    "Profiles",
    "Sensitivity",
    "Posterior",
    "Earlier assessments",
)
_OF_THE_LIMIT = ("Catch limit", "Tier 4 fallback", "Per recruit")


@dataclass
class Outline:
    every: Sequence[Assessed]  # the preferred one first
    fallback: Assessed | None
    comparison: Comparison | None
    figures: Mapping[str, Sequence[Figure]]
    author: Author

    @property
    def one(self) -> Assessed:
        return self.every[0]

    def blocks(self) -> Blocks:
        yield from self._opening()
        yield from self._executive_summary()
        yield from self._background()
        yield from self._data()
        yield from self._approach()
        yield from self._limits()
        yield from self._closing()
        yield Heading("Tables", new_page=True)
        yield from (table for group in self._tables.values() for table in group)
        yield Heading("Figures", new_page=True)
        yield from (figure for group in self._figures.values() for figure in group)
        yield from self._appendices()

    @cached_property
    def _tables(self) -> dict[str, list[Table]]:
        one, others = self.one, list[Table]()
        rest = {f"model_{n}_": own for n, own in enumerate(self.every[1:], 2)}
        for prefix, own in (rest | ({"fallback_": self.fallback} if self.fallback else {})).items():
            others += [*summary_tables.performance(own, prefix), *summary_tables.basis(own, prefix)]
            others.append(summary_tables.current_status(own, self._rebuilding, prefix))
        return {
            "others": others,
            "data": list(tables.of_the_data(one)),
            "models": list(tables.by_model(self.every, self.comparison)),
            "fit": list(tables.of_the_fit(one)),
            "results": list(tables.of_the_results(one)),
            "limit": list(tables.of_the_catch_limit(one)),
        }

    @cached_property
    def _figures(self) -> dict[str, list[Figure]]:
        groups = {"data": ("Data",), "models": ("Comparison",), "fit": _OF_THE_FIT}
        groups |= {"results": _OF_THE_STOCK, "refits": _OF_THE_REFITS, "limit": _OF_THE_LIMIT}  # type: ignore[dict-item]
        return {
            k: [f for title in own for f in self.figures.get(title, ())]
            for k, own in groups.items()
        }

    @cached_property
    def _rebuilding(self) -> Cell:
        wanted = "The rebuilding status in a few words, such as: not under a plan."
        return self.author.phrase("rebuilding-status", wanted) or Gap("status")

    def _see(self, subject: str, group: str) -> Blocks:
        printed = [table for table in self._tables.get(group, ()) if table.printed]
        spans = [
            (" to " if len(own) > 2 else " and ").join(
                dict.fromkeys(cite(one.label) for one in (own[0], own[-1]))
            )
            for own in (printed, self._figures.get(group, ()))
            if own
        ]
        if spans:
            yield Paragraph(f"For {subject}, see {', and '.join(spans)}.")

    def _opening(self) -> Blocks:
        one, author = self.one, self.author
        title = author.phrase("title", "The chapter's title, on one line.")
        yield Heading(title or f"{one.summary['model']}: stock assessment for {one.year()}", 0)
        yield from author.says("authors", "The authors, their agencies and the date.")
        yield from (Paragraph(text, "alert") for own in self.every for text in findings.alerts(own))

    def _executive_summary(self) -> Blocks:
        one, says = self.one, self.author.says
        yield Heading("Executive Summary")
        if len(self.every) > 1:
            yield Paragraph(
                f"These results are from {one.name}, the preferred one of {len(self.every)}."
            )
        yield Heading("1. Stock", 2)
        yield from says("stock", "The species, and the area of the stock.")
        for title, name, found in (
            ("2. Catches", "catches", findings.catches),
            ("3. Data sources", "data-sources", findings.data),
            ("4. Stock biomass", "biomass", findings.biomass),
            ("5. Recruitment", "recruitment", findings.recruitment),
        ):
            yield Heading(title, 2)
            yield from (told := list(_paragraph(found(one))))
            yield from says(
                name,
                f"Trends and context for the summary's item on {name.replace('-', ' ')}.",
                not told,
            )
        yield Heading("6. Management performance", 2)
        yield from _paragraph(findings.status(one))
        yield from summary_tables.performance(one)
        yield summary_tables.current_status(one, self._rebuilding)
        yield Heading("7. Basis for the OFL", 2)
        yield from _paragraph(findings.overfishing_level(one))
        yield from self._see("the other models and any fallback", "others")
        yield from summary_tables.basis(one)
        yield Heading("8. Distribution of the OFL", 2)
        yield from _paragraph(findings.distribution(one))
        yield Heading("9. Basis for the ABC", 2)
        yield from _paragraph(findings.catch_limit(one))
        yield Heading("10. Rebuilding", 2)
        yield from says(
            "rebuilding-summary", "Progress under a rebuilding plan, or that there is none."
        )
        yield Paragraph("Appendix 1 is the risk table, and Appendix 2 gives five years of buffers.")

    def _written(self, level: int, *parts: tuple[str, str, str]) -> Blocks:
        for title, name, wanted in parts:
            yield Heading(title, level)
            yield from self.author.says(name, wanted)

    def _background(self) -> Blocks:
        yield Heading("A. Summary of Major Changes")
        yield from self._written(
            2,
            ("Management", "changes-management", "Changes in the fishery's management."),
            ("Input data", "changes-data", "Changes to the input data."),
            ("Methods", "changes-methods", "Changes in the assessment's methods."),
            ("Results", "changes-results", "Changes in the results, and their causes."),
        )
        wanted = "The last two sets of comments from each body, and any still open, with replies."
        yield from self._written(1, ("B. Responses to SSC and CPT Comments", "responses", wanted))
        yield Heading("C. Introduction")
        yield from self._written(
            2,
            (
                "Distribution and stock structure",
                "distribution",
                "The stock's range and structure.",
            ),
            ("Life history", "life-history", "Growth, maturity, reproduction and mortality."),
            ("Management", "management", "The fishery's history, and the state harvest strategy."),
        )

    def _data(self) -> Blocks:
        yield Heading("D. Data")
        yield from self._written(
            2, ("New information", "new-data", "The data that are new this year.")
        )
        yield Heading("Data in the assessment", 2)
        yield from _paragraph(findings.data(self.one))
        yield from self._see("the data", "data")
        wanted = "How catch, bycatch, compositions, indices and growth data were collected."
        yield from self.author.says("data", wanted)
        yield Heading("Data left out", 2)
        yield from _paragraph(findings.left_out(self.one))
        yield from self.author.says("data-left-out", "Data that exist but were not used, and why.")

    def _approach(self) -> Blocks:
        one, summary, says = self.one, self.one.summary, self.author.says
        yield Heading("E. Analytic Approach")
        yield from self._written(
            2, ("History", "model-history", "Earlier approaches to this stock.")
        )
        yield Heading("Model description", 2)
        version = ResultFolder(one.folder).manifest().get("crabjax_version", "")
        told = [f"This describes {one.name}, which was run with crabjax {version}."]
        yield from _paragraph([*told, *headline.provenance(summary)])
        yield from methods.description(one)
        if notes := headline.notes(summary):
            yield Paragraph("The model carries these notes.")
            yield from (Paragraph(note, "bullet") for note in notes)
        yield from says("model", "Anything more on the model's structure and assumptions.", False)
        yield Heading("Model selection and evaluation", 2)
        yield from self._see("each model's results", "models")
        yield from says("model-selection", "The models that were tried, and why one is preferred.")
        yield from _paragraph(findings.convergence(one))
        if cautions := list(findings.cautions(one)):
            yield Paragraph("The program's checks gave these cautions.")
            yield from (Paragraph(caution, "bullet") for caution in cautions)
        yield from self._see("the fit to the data", "fit")
        yield from self._see("the refits and other diagnostics", "refits")
        yield Heading("Results", 2)
        yield from _paragraph([*findings.biomass(one), *findings.recruitment(one)])
        yield from self._see("the estimates", "results")
        yield from says("results", "What the fit, the estimates and the diagnostics show.")

    def _limits(self) -> Blocks:
        one, says = self.one, self.author.says
        yield Heading("F. Calculation of the OFL")
        yield from methods.overfishing_level(one)
        yield from _paragraph(findings.overfishing_level(one))
        yield from self._see("the OFL and the catches around it", "limit")
        if self.fallback is not None:
            yield Heading("The Tier 4 fallback", 2)
            owner = next(own for own in self.every if own.folder == self.fallback.folder)
            yield from _paragraph(fallback_report.sentences(owner.summary["fallback"]))
        yield from says("ofl", "Anything more on the OFL.", False)
        yield Heading("G. Calculation of the ABC")
        yield from _paragraph([*findings.distribution(one), *findings.catch_limit(one)])
        yield from says("buffer", "The reasons for the buffer.")

    def _closing(self) -> Blocks:
        yield from self._written(
            1,
            ("H. Rebuilding Analyses", "rebuilding", "Progress, or when the next analysis is due."),
            ("I. Data Gaps and Research Priorities", "research", "The gaps, and the priorities."),
            (
                "J. Ecosystem Considerations",
                "ecosystem",
                "The ecosystem's and the fishery's effects.",
            ),
            ("K. Literature Cited", "literature", "The references."),
        )

    def _appendices(self) -> Blocks:
        yield Heading("Appendix 1. Risk Table", new_page=True)
        yield self.author.risk_table()
        yield from self.author.says("risk", "Anything more on the risk table.", False)
        yield Heading("Appendix 2. Buffers")
        yield summary_tables.buffers(self.one)
        wanted = "Further appendices, such as the ecosystem and socioeconomic profile."
        yield from self.author.says("appendices", wanted, False)


def _paragraph(sentences: Iterable[str]) -> Blocks:
    if text := " ".join(sentences):
        yield Paragraph(text)
