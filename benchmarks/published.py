"""Runs `verify` on every GMACS and TCSAM02 model under some folders, and counts by version.

    python benchmarks/published.py FOLDER... [--out rows.csv]

A line is printed for each model that does not load or agree, with the cause.
"""

import argparse
import multiprocessing
import re
import warnings
from pathlib import Path

import pandas as pd

OUTCOMES = ["agrees", "left over", "differs", "no results", "not loaded"]


def models_under(root: Path) -> list[Path]:
    def is_main(path: Path) -> bool:
        if path.suffix.lower() == ".inp":
            text = re.sub(r"#.*", "", path.read_text(errors="replace"))
            return bool(re.match(r"\s*\d{4}\.\d\d\.\d\d\s+\S*[^\s\d.]\S*\s+\d{4}\s+\d{4}\s", text))
        return path.name.lower() == "gmacs.dat" or path.suffix.lower() == ".zip"

    return sorted(path for path in root.rglob("*") if path.is_file() and is_main(path))


def outcome_of(path: Path) -> dict:
    import crabjax

    row = {"model": str(path), "version": "unknown", "cause": ""}
    warnings.simplefilter("ignore")
    try:
        model = crabjax.load(path)
    except crabjax.InputError as error:
        return row | {"outcome": "not loaded", "cause": str(error)}
    row["version"] = f"{model.origin.program} {model.origin.version}"
    try:
        found = crabjax.verify(model).summary()
    except crabjax.InputError as error:
        unpublished = "no results to compare" in str(error)
        return row | (
            {"outcome": "no results"}
            if unpublished
            else {"outcome": "differs", "cause": str(error)}
        )
    outcome = "agrees" if found["agrees"] else "left over" if found["left_over"] else "differs"
    keys = ["objective", "their_objective", "b_msy", "their_b_msy", "ofl", "their_ofl"]
    return row | {
        "version": f"{found['program']} {found['version']}",
        "outcome": outcome,
        "cause": " ".join(
            f"{check['finding']} {check['advice']}"
            for check in found["checks"]
            if not check["passed"]
        ),
        **{key: found[key] for key in keys},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--out", type=Path, help="a CSV file with a row for each model")
    parser.add_argument("--workers", type=int, default=2)
    options, rows = parser.parse_args(), []
    paths = [path for root in options.folders for path in models_under(root)]
    # Workers are replaced now and then, since each keeps every program that it has compiled.
    with multiprocessing.get_context("spawn").Pool(options.workers, maxtasksperchild=15) as pool:
        for row in pool.imap(outcome_of, paths):
            rows.append(row)
            if row["cause"]:
                print(
                    f"{row['model']} ({row['version']}): {row['outcome']}. {row['cause']}",
                    flush=True,
                )
    table = pd.DataFrame(rows)
    if options.out:
        table.to_csv(options.out, index=False)
    counts = pd.crosstab(table["version"], table["outcome"], margins=True)
    print(counts.reindex(columns=[*OUTCOMES, "All"], fill_value=0).to_string())


if __name__ == "__main__":
    main()
