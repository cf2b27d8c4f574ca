"""The operating model of Shipley (2020): Tanner crab scenario 2018AM17, at its estimates.

Its files are other people's, and are read in place from the reference folder.
"""

import os
from pathlib import Path

import pandas as pd

import crabjax
from crabjax.model.ranges import as_ranges

DEFAULT = Path(__file__).resolve().parents[2] / "shared" / "reference"
REFERENCE = Path(os.environ.get("CRABJAX_REFERENCE", DEFAULT))
SEXES = ("male", "female")
SIZES = range(27, 183, 5)


class Estimates:
    def __init__(self, folder: Path) -> None:
        self.table = pd.read_csv(folder / "parameters.csv")

    def __call__(self, name: str, number: int) -> str:
        """A single value, as a piece of a formula."""
        return f"({float(self.vector(name, number).iloc[0])!r})"

    def vector(self, name: str, number: int) -> pd.Series:
        return self.table[self.table["name"] == f"{name}[{number}]"].set_index("index")["value"]

    def by_year(self, name: str, number: int) -> dict:
        values = self.vector(name, number)
        return {"years": as_ranges(map(int, values.index)), "start": values.tolist(), "phase": 0}


def operating_model(reference: Path = REFERENCE):
    """Its parameters are fixed. Only the retained catch is kept of its data."""
    folder = reference / "tanner-2018" / "model-2018AM17"
    p, weights = Estimates(folder), pd.read_csv(folder / "weight-at-size.csv")
    vectors = {"early_recruits": ("pDevsLnR", 1), "recruits": ("pDevsLnR", 2)}
    vectors |= {f"{f}_devs": ("pDevsLnC", i) for i, f in enumerate(("TCF", "SCF", "GTF", "RKF"), 1)}
    parameters = {name: p.by_year(*place) for name, place in vectors.items()}
    parameters["z50_devs"] = p.by_year("pDevsS1", 1)
    settings = {
        "name": "Tanner crab 2018AM17",
        "units": {"biomass": "1000 t", "numbers": "millions"},
        "first_year": 1948,
        "last_year": 2017,
        "size_edges": {"from": 24.5, "to": 184.5, "by": 5},
        "sexes": SEXES,
        "tracks_maturity": True,
        "tracks_shell": True,
        "parameters": parameters,
        "weights": [
            {"sex": x, "maturity": m, "weight": weights[f"{x}_{m}_kg"].tolist()}
            for x in SEXES
            for m in ("immature", "mature")
        ],
        **biology(p),
        "fleets": fleets(p, parameters),
        "catch": {"retained": {"fleet": "TCF", "fate": "retained", "sex": "male"}},
        # Recruits of model year 1981 enter in 1982.
        "reference_points": {"tier": 3, "recruitment_years": "1981:last", "buffer": 0.2},
    }
    catch = pd.read_csv(folder / "catches.csv").query(
        "catch_type == 'retained' and quantity == 'biomass' and value > 0"
    )
    effort = pd.read_csv(folder / "effort.csv").rename(columns={"potlifts_thousands": "effort"})
    tables = {"catch": catch[["year", "value", "cv"]].assign(series="retained"), "effort": effort}
    return crabjax.build(settings, tables)


def biology(p: Estimates) -> dict:
    mortality, growth, maturing = [{"rate": f"0.23 * {p('pDM1', 1)}"}], [], []
    for i, (sex, large) in enumerate(zip(SEXES, (125, 100), strict=True), 1):
        rate = f"0.23 * {p('pDM1', i + 1)}"
        rates = {"all": rate, "1980:1984": f"{rate} * {p('pDM2', i)}"}
        mortality.append({"sex": sex, "maturity": "mature", "rate": rates})
        means = {"pre_molt": (25, large), "post_molt": (p("pGrA", i), p("pGrB", i))}
        spread = {"scale": p("pGrBeta", 1), "reach": 11}  # its own bin, and ten more
        growth.append({"sex": sex, "form": "two_sizes", **means, **spread})
        logits = p.vector("pLgtPrM2M", i)
        chances = [f"logistic({logits[z]})" if z in logits.index else 1.0 for z in SIZES]
        maturing.append({"sex": sex, "probability": {"values": chances}})
    numbers = {
        "1948:1973": f"exp({p('pLnR', 1)} + early_recruits)",
        "1974:": f"exp({p('pLnR', 2)} + recruits)",
    }
    shape, scale = f"exp({p('pRa', 1)} - {p('pRb', 1)})", f"exp({p('pRb', 1)})"
    sizes = {"form": "gamma_density", "shape": shape, "scale": scale}
    return {
        "recruitment": {"numbers": numbers, "sizes": sizes},
        "natural_mortality": mortality,
        "growth": growth,
        "molting": {"terminal": True, "maturing": maturing},
    }


def fleets(p: Estimates, parameters: dict) -> dict:
    def rising(z50: str, slope: int) -> dict:
        return {"form": "logistic", "z50": z50, "slope": p("pS2", slope), "one_at_size": 182}

    def snow_crab(i: int) -> tuple[dict, dict]:
        z50, up = p("pS1", 10 + i), p("pS2", 10 + i)
        down = {"z50_down": f"{z50} + exp({p('pS3', 1 + i)})", "slope_down": p("pS4", 1 + i)}
        males = {"form": "double_logistic", "z50": z50, "slope": up, **down}
        return males, rising(p("pS1", 13 + i), 13 + i)

    def groundfish(i: int) -> tuple[dict, ...]:
        return tuple(rising(p("pS1", n + i), n + i) for n in (16, 19))

    def king_crab(i: int) -> tuple[dict, ...]:
        return tuple(
            {"form": "logistic", "z95": p("pS1", n), "one_at_size": top}
            | {"z50": f"{p('pS1', n)} - exp({p('pS2', n)})"}
            for n, top in ((22 + i, 182), (25 + i, 140))
        )

    def gear(curves, periods: tuple[str, ...], handling: int) -> list[dict]:
        return [
            {"years": y, "sex": x, "selectivity": curve, "handling_mortality": p("pHM", handling)}
            for i, y in enumerate(periods)
            for x, curve in zip(SEXES, curves(i), strict=True)
        ]

    def fishing(fleet: str, offset: int, *periods: tuple[str, int]) -> list[dict]:
        """The last period has deviations. One with the number 0 follows effort."""
        fitted, rules = parameters[f"{fleet}_devs"]["years"], []
        for years, number in periods:
            for sex, ratio in zip(SEXES, ("0", p("pDC2", offset)), strict=True):
                rule = {"years": years or fitted, "sex": sex}
                if number:
                    rules.append(rule | {"rate": f"exp({p('pLnC', number)}+{ratio}+{fleet}_devs)"})
                else:
                    rules.append(rule | {"from_effort": {"years": fitted}})
        return rules

    directed = [{"sex": "female", "selectivity": rising(p("pS1", 9), 9)}]
    for years, slope, (z50, kept), most in (
        ("1948:1964", 7, (5, 5), 0),
        ("1965:1990", 7, (5, 5), 1),
        ("1991:1996", 7, (6, 6), 1),
        ("1997:2009", 8, (28, 28), 2),
        ("2010:", 8, (29, 29), 3),
    ):
        directed.append(
            {
                "years": years,
                "sex": "male",
                "selectivity": rising(f"exp({p('pS1', 8)} + z50_devs)", slope),
                "retention": rising(p("pS1", z50), kept),
                "max_retention": f"logistic{p('pLgtRet', most)}" if most else 1.0,
            }
        )
    pots = ("1948:1996", "1997:2004", "2005:")
    return {
        "TCF": {
            "directed": True,
            "gear": [rule | {"handling_mortality": p("pHM", 1)} for rule in directed],
            "fishing": fishing("TCF", 1, ("1948:1964", 1), ("", 2)),
            "average": {"curve_years": "last"},  # selectivity stays as it was in 2017
        },
        "SCF": {
            "gear": gear(snow_crab, pots, 1),
            "fishing": fishing("SCF", 2, ("1948:1977", 3), ("1978:1991", 0), ("", 4)),
        },
        "GTF": {
            "gear": gear(groundfish, ("1948:1986", "1987:1996", "1997:"), 2),
            "fishing": fishing("GTF", 3, ("1948:2017", 6)),
        },
        "RKF": {
            "gear": gear(king_crab, pots, 1),
            "fishing": fishing("RKF", 4, ("1948:1952", 7), ("1953:1991", 0), ("", 8)),
        },
    }
