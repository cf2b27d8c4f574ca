"""What the sampler can use of a size-structured model's form."""

import numpy as np

from crabjax.model.formula import names_in, parse_formula
from crabjax.model.settings import formulas_in
from crabjax.model.stock import Model
from crabjax.population.engine import Engine


def sampler_hints(model: Model, engine: Engine) -> dict[str, np.ndarray]:
    """Which parameters are logarithms of yearly recruitment, and which terms are not data."""
    elements = model.elements()
    amounts = np.zeros(len(elements), bool)
    for text in formulas_in(model.recruitment.numbers):
        named = elements["parameter"].isin([name.name for name in names_in(parse_formula(text))])
        logged = (elements["scale"] == "log") | ("exp(" in text)
        amounts |= (named & logged & elements["year"].notna()).to_numpy()
    priors = getattr(engine.likelihoods.get("penalties"), "term", ())
    is_prior = np.isin(np.arange(len(engine.term_names)), priors)
    return {"log_amounts": np.flatnonzero(amounts), "is_prior": is_prior}
