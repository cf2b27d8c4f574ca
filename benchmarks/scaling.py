"""How the gradient's time and memory grow with the years and with the size bins.

Usage: python benchmarks/scaling.py
"""

import time
import tomllib

import jax
import numpy as np
import pandas as pd

import crabjax
from crabjax import runtime
from crabjax.formats.builtin import builtin_models
from crabjax.inference.execution import points
from crabjax.inference.execution.programs import compiled
from crabjax.population.problem import build_problem

FILE = builtin_models()["tanner-like"]
YEARS = 35


def stretched(more_years=1, more_bins=1):
    """`tanner-like` with its data repeated over more years, or its bins split."""
    settings = tomllib.loads(FILE.read_text())
    tables = {f.stem: pd.read_csv(f) for f in FILE.parent.glob("*.csv") if f.stem != "truth"}
    for name, table in tables.items():
        modelled = table[table["year"] < 1990 + YEARS]
        copies = [modelled.assign(year=modelled["year"] - YEARS * k) for k in range(1, more_years)]
        tables[name] = pd.concat([*copies, table])
    settings["size_edges"]["by"] /= more_bins
    settings["last_bin"]["female"] *= more_bins
    settings["recruitment"]["sizes"]["last_bin"] *= more_bins
    for rule in settings["growth"]:
        rule["reach"] *= more_bins
    for rule, z50 in zip(settings["molting"]["maturing"], (110, 75), strict=True):
        rule["probability"] = {"form": "logistic", "z50": z50, "slope": 0.1}
    return build_problem(crabjax.build(settings, tables))


def prepared(problem):
    arguments = jax.device_put((problem.parameters.start, problem.data))
    gradient = compiled(problem, points.terms_and_gradient, arguments)
    plain = jax.jit(points.terms_and_gradient(problem)).lower(*arguments)
    memory = plain.compile({"xla_backend_optimization_level": 0}).memory_analysis()
    return lambda: gradient(*arguments), memory.temp_size_in_bytes + memory.argument_size_in_bytes


def seconds(gradient):
    start = time.process_time()
    for _ in range(5):
        jax.block_until_ready(gradient())
    return (time.process_time() - start) / 5


def main():
    shapes = {"35 years, 32 bins": (1, 1), "350 years": (10, 1), "320 bins": (1, 10)}
    gradients, memory = zip(*(prepared(stretched(*more)) for more in shapes.values()), strict=True)
    # Taking turns lets any other load on the machine fall on all three alike.
    times = np.median([[seconds(gradient) for gradient in gradients] for _ in range(30)], 0)
    table = pd.DataFrame({"ms": 1000 * times, "MB": np.array(memory) / 1e6}, index=list(shapes))
    ratios = (table / table.iloc[0]).add_suffix(" ratio")
    print(pd.concat([table, ratios], axis=1).round(2).to_string())


if __name__ == "__main__":
    with runtime.computing():
        main()
