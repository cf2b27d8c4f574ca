"""The growth, chela-height and maturity-ogive files."""

import pandas as pd

from crabjax.formats.admb.building import Collected
from crabjax.formats.admb.tokens import Tokens
from crabjax.formats.tcsam02.vocabulary import ONE_SEX
from crabjax.model.observations import IncrementSeries, MaturitySeries

_OFFSET = 1e-10
_MATURITY_COLUMNS = ["year", "size", "sample_size", "mature_share", "where"]


def read_growth(tokens: Tokens, collected: Collected, relative: bool) -> None:
    tokens.expect("GROWTH_DATA")
    name, weight = tokens.word("the data set's name"), _weight(tokens)
    for _ in range(tokens.count("sexes", 2)):
        sex, rows = tokens.choice("a sex", ONE_SEX), []
        for _ in range(tokens.count("crab")):
            year, before = tokens.year(), tokens.number("a pre-molt size", 0)
            after = tokens.number("a post-molt size", before)
            rows.append((year, before, after - before, tokens.where))
        series = IncrementSeries(
            name=f"{name} {sex}",
            component=f"growth/{name}/{sex.upper()}",
            weight=weight,
            sex=sex,
            likelihood="gamma_relative" if relative else "gamma",
            offset=_OFFSET,
        )
        table = pd.DataFrame(rows, columns=["year", "size", "increment", "where"])
        collected.add("increments", series, table)
    tokens.finish()


def read_chela_heights(tokens: Tokens, collected: Collected, surveys: tuple[str, ...]) -> None:
    tokens.expect("CHELAHEIGHT_DATA")
    name, survey = _name_and_survey(tokens, surveys)
    weight = _weight(tokens)
    rows = [
        (tokens.year(), tokens.number("a size", 0), *_share(tokens))
        for _ in range(tokens.count("records"))
    ]
    series = MaturitySeries(name=name, component=f"chela/{name}", fleet=survey, weight=weight)
    collected.add("maturity", series, pd.DataFrame(rows, columns=_MATURITY_COLUMNS))
    tokens.finish()


def read_ogives(tokens: Tokens, collected: Collected, surveys: tuple[str, ...]) -> None:
    tokens.expect("MATURITYOGIVE_DATA")
    name, survey = _name_and_survey(tokens, surveys)
    sex, weight = tokens.choice("a sex", ONE_SEX), _weight(tokens)
    edges, rows = tokens.edges(tokens.count("bins", 1000, 1) + 1), []
    for _ in range(tokens.count("records")):
        year, _ = tokens.year(), tokens.number("a size")
        index = tokens.integer("a bin index", 1, len(edges) - 1)
        rows.append((year, (edges[index - 1] + edges[index]) / 2, *_share(tokens)))
    series = MaturitySeries(
        name=f"{name} {sex}",
        component=f"ogive/{name}/{sex.upper()}",
        weight=weight,
        fleet=survey,
        sex=sex,
        edges=edges,
        offset=_OFFSET,
    )
    collected.add("maturity", series, pd.DataFrame(rows, columns=_MATURITY_COLUMNS))
    tokens.finish()


def _name_and_survey(tokens: Tokens, surveys: tuple[str, ...]) -> tuple[str, str]:
    return tokens.word("the data set's name"), tokens.choice("a survey", {s: s for s in surveys})


def _weight(tokens: Tokens) -> float:
    tokens.word("a likelihood")
    return tokens.number("the weight", 0)


def _share(tokens: Tokens) -> tuple[float, float, str]:
    return tokens.number("a sample size", 0), tokens.number("a mature share", 0, 1), tokens.where
