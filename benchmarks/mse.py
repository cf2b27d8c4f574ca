"""Strategy evaluation against Shipley (2020): its results, and what they cost.

    python benchmarks/mse.py [perfect] [refit]

CPU seconds include the workers, their start and any compilation. Other work on the machine
disturbs them less than it does the clock.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from mse_thesis import REFERENCE, operating_model

import crabjax

STUDIES = ("perfect", "refit")
THESIS_SECONDS, THESIS_BYTES = 216, 8e9  # for a simulated year, and for a replicate
# The published rule 5 is not the one described, and the published rule 7 is ambiguous.
NOT_COMPARABLE = ("5", "7")


def published() -> pd.DataFrame:
    table = pd.read_csv(REFERENCE / "mse" / "thesis-results.csv")
    return table.set_index(table["rule"].str.removeprefix("HCR"))


def clocks() -> tuple[float, float]:
    return sum(os.times()[:4]), time.perf_counter()


def since(start: tuple[float, float]) -> tuple[float, float]:
    return tuple(now - then for now, then in zip(clocks(), start, strict=True))


def perfect() -> bool:
    start, theirs = clocks(), published()
    truth = crabjax.evaluate(operating_model())
    result = crabjax.mse(truth, "all", recruitment="lognormal", recruitment_years="1982:2017")
    rules, (cpu, wall) = result.summary()["rules"], since(start)
    print(f"15 rules, 100 replicates, 100 years: {cpu:.0f} CPU s, {wall:.0f} s by the clock")
    gaps = {name: own["mean_tac"] / theirs["mean_tac_kt"][name] - 1 for name, own in rules.items()}
    for name, own in rules.items():
        print(
            f"  {name:4} mean TAC {own['mean_tac']:5.2f} ({own['standard_errors']['mean_tac']:.2f})"
            f", thesis {theirs['mean_tac_kt'][name]:5.2f}: {gaps[name]:+6.1%}; "
            f"July MMB {own['median_mmb_july']:.1f}, thesis {theirs['median_mmb_kt'][name]:.1f}"
        )
    worst = max(abs(gap) for name, gap in gaps.items() if name not in NOT_COMPARABLE)
    print(f"Largest gap among the thirteen comparable rules: {worst:.1%}")
    return worst < 0.1


def refit(replicates: int = 10, years: int = 50) -> bool:
    start, theirs, fit = clocks(), published(), crabjax.fit("tanner-like")
    design = {"replicates": replicates, "years": years, "recruitment": "lognormal"}
    with tempfile.TemporaryDirectory() as out:
        result = crabjax.mse(fit, "4_1,3", estimator="refit", out=out, **design)
        stored = sum(file.stat().st_size for file in Path(out).rglob("*") if file.is_file())
    (cpu, wall), runs = since(start), 2 * replicates
    each, size = cpu / runs / years, stored / runs
    print(f"{runs} replicates of {years} years: {cpu:.0f} CPU s, {wall:.0f} s by the clock")
    print(f"  A year: {each:.3f} CPU s, {THESIS_SECONDS / each:.0f} times cheaper than the thesis")
    print(f"  A replicate: {size / 1e6:.2f} MB, {THESIS_BYTES / size:,.0f} times smaller")
    for name, own in result.summary()["rules"].items():
        print(f"  {name}: {own['failed_refits']} of {own['refits']} refits failed")
        for metric in ("p_catch_over_ofl", "p_catch_over_abc"):
            ours = f"{own[metric]:.3f} ({own['standard_errors'][metric]:.3f})"
            print(f"    {metric} {ours}, thesis {theirs[metric][name]:.3f}")
    years = result.trajectories
    error = years["estimated_ofl"] / years["ofl"] - 1
    print(f"  Estimated over true OFL: mean {error.mean():+.1%}, sd {error.std():.1%}")
    return result.trusted


if __name__ == "__main__":
    if set(sys.argv[1:]) - set(STUDIES):
        sys.exit(__doc__)
    passed = [globals()[study]() for study in sys.argv[1:] or STUDIES]
    sys.exit(not all(passed))
