"""Makes one slip at a time in the built-in models, and counts those that crabjax catches.

    python benchmarks/slips.py [--seed 1] [--each 63] [--out rows.csv]

A slip is caught if it is refused or warned of, in a message that names its table or setting. It
matters if it moves the OFL by over 10%. A refused model has no OFL, so the score is given both
with the refusals and without them. Each slip that matters and is not caught is printed.
"""

import argparse
import csv
import functools
import io
import multiprocessing
import random
import re
import tempfile
import warnings
from pathlib import Path

import pandas as pd

SIZED = ("st-matthew", "tanner-like")
MODELS = (*SIZED, "tanner-tier4", "pribilof-blue", "pribilof-golden", "western-aleutian-red")
NOT_DATA = ("truth.csv", "history.csv", "catch_corrected.csv")
NOT_AMOUNTS = ("year", "size", "cv", "sample_size", "mature_share", "use")
NUMBER = re.compile(r"(?<![\w.:\"])-?\d+\.?\d*(?:e-?\d+)?(?![\w.:\"])")
YEAR = re.compile(r"(?<![\d.])(?:19|20)\d\d(?![\d.])")


def is_number(cell):
    return bool(NUMBER.fullmatch(cell)) and float(cell) != 0


def scaled(text, factor):
    return f"{float(text) * factor:.10g}"


def mistyped(year, rng):
    if rng.random() < 0.3:
        return year[:2] + year[3] + year[2]
    place = rng.choice((1, 2, 2, 3, 3, 3))
    return year[:place] + rng.choice("0123456789") + year[place + 1 :]


def in_table(kind, text, rng):
    """The text with the slip, and what it was."""
    head, *rows = csv.reader(io.StringIO(text))
    line = rng.randrange(len(rows))
    row = rows[line]
    filled = [j for j, cell in enumerate(row) if is_number(cell) and head[j] != "year"]
    amounts = [j for j in filled if head[j] not in NOT_AMOUNTS]
    what = f"line {line + 2}"
    if kind == "missing row":
        del rows[line]
    elif kind == "doubled row":
        rows.insert(line, row)
    elif kind == "year":
        row[head.index("year")] = mistyped(row[head.index("year")], rng)
    elif kind == "swapped columns":
        j = rng.randrange(len(head) - 1)
        for own in (row,) if rng.random() < 0.5 else (what := "every line") and rows:
            own[j], own[j + 1] = own[j + 1], own[j]
        what += f", {head[j]} and {head[j + 1]}"
    elif kind == "unit" and amounts:
        j, factor = rng.choice(amounts), rng.choice((1000, 0.001, 2204.62))
        series = [own for own in rows if head[0] != "series" or own[0] == row[0]]
        for own in (row,) if rng.random() < 0.5 else (what := "its series") and series:
            own[j] = scaled(own[j], factor) if is_number(own[j]) else own[j]
        what += f", {head[j]} times {factor}"
    elif kind in ("sign", "decimal point") and filled:
        j, factor = rng.choice(filled), -1 if kind == "sign" else rng.choice((10, 0.1))
        row[j], what = scaled(row[j], factor), f"{what}, {head[j]} times {factor}"
    else:
        return text, ""
    return "".join(",".join(own) + "\n" for own in (head, *rows)), f"{what}: {','.join(row)}"


def in_settings(kind, text, rng):
    lines = text.split("\n")
    prose = re.compile(r'\s*(#|"[A-Z]|source|name|notes|description|format_version)')
    pattern = {
        "year": YEAR,
        "short block": re.compile(
            r'(?<=\d):"|^all(?= =)|(?<={ )all(?= =)|^(?=rate|weight )|(?<=gear = { )'
        ),
    }.get(kind, NUMBER)
    places = [
        (i, match)
        for i, line in enumerate(lines)
        for match in pattern.finditer(line.partition(" #")[0])
        if not prose.match(line) and (pattern is not NUMBER or not YEAR.fullmatch(match[0]))
    ]
    i, match = rng.choice(places)
    if kind == "short block":
        end = f"last-{rng.randint(1, 5)}"
        years = f'years = "first:{end}"' + ("\n" if match.start() == 0 else ", ")
        new = {':"': f':{end}"', "all": f'"first:{end}"', "": years}[match[0]]
    elif kind == "year":
        new = mistyped(match[0], rng)
    else:
        new = scaled(match[0], -1 if kind == "sign" else rng.choice((10, 0.1)))
    lines[i] = lines[i][: match.start()] + new + lines[i][match.end() :]
    changed = "\n".join(lines) if match[0] not in ("0", "0.0") else text
    return changed, f"line {i + 1}, {match[0]!r} as {new!r}: {lines[i][:70]}"


def slip(kind, rng):
    from crabjax.formats.builtin import builtin_models

    while True:
        model = rng.choice(SIZED if kind == "short block" else MODELS)
        folder = builtin_models()[model].parent
        files = [file for file in sorted(folder.glob("*.csv")) if file.name not in NOT_DATA]
        if kind in ("sign", "decimal point", "year", "short block"):
            files = [folder / "model.toml", *files * (kind != "short block")]
        file = rng.choice(files)
        before = file.read_text(encoding="utf-8")
        try:
            after, what = (in_table if file.suffix == ".csv" else in_settings)(kind, before, rng)
        except IndexError:  # that file has no place for it
            continue
        if after.strip() != before.strip():
            return {"kind": kind, "model": model, "file": file.name, "slip": what, "text": after}


def advice(model):
    """The OFL, and what crabjax says on the way to it."""
    import crabjax
    from crabjax.model.tiers.stocks import Tier5Model

    model = crabjax.load(model)
    if isinstance(model, Tier5Model):
        found = crabjax.assess(model, progress=False)
    else:
        found = crabjax.fit(model, progress=False)
    ofl = found.summary()["ofl"]
    if getattr(model, "average_at", None) and (mean := model.average_at(found.summary()["f_ofl"])):
        ofl = sum(catch.mean() for catch in model.averaged_catch(mean).values())
    said = [check.finding for check in found.checks if check.warning or not check.passed]
    return ofl, said, found.trusted


clean_advice = functools.cache(advice)


def tried(row):
    import crabjax

    ofl, usual, _ = clean_advice(row["model"])
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(record=True) as given:
        folder = crabjax.init(row["model"], Path(scratch, "model")).parent
        (folder / row["file"]).write_text(row.pop("text"), encoding="utf-8")
        try:
            changed, said, trusted = advice(folder)
            row |= {"refused": False, "matters": not abs((changed or 0) / ofl - 1) <= 0.1}
            row |= {"change": (changed or 0) / ofl - 1, "trusted": trusted}
        except crabjax.InputError as error:
            said = [*(str(one.message) for one in given), str(error)]
            row |= {"refused": True, "matters": True}
    said = " ".join(text for text in said if text not in usual).replace(str(folder), "")
    stem = row["file"].partition(".")[0]
    names = rf"{stem}[./]" + r"|Removals exceed the stock in \d" * (stem in ("catch", "survey"))
    names += r"|rule of \w" * (stem == "model")
    return row | {"caught": bool(re.search(names, said)), "said": said[:300]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--each", type=int, default=63, help="slips of each of the eight kinds")
    parser.add_argument("--out", type=Path, help="a CSV file with a row for each slip")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    kinds = (
        "unit, sign, decimal point, year, missing row, doubled row, swapped columns, short block"
    )
    rng = random.Random(options.seed)
    slips = [slip(kind, rng) for kind in kinds.split(", ") for _ in range(options.each)]
    slips.sort(key=lambda row: row["model"])
    # Workers are replaced now and then, since each keeps every program that it has compiled.
    with multiprocessing.get_context("spawn").Pool(options.workers, maxtasksperchild=60) as pool:
        table = pd.DataFrame(pool.imap(tried, slips))
    if options.out:
        table.to_csv(options.out, index=False)
    matters = table[table["matters"]]
    for row in matters[~matters["caught"]].itertuples():
        outcome = (
            "refused" if row.refused else f"{row.change:+.0%}" + ", untrusted" * (not row.trusted)
        )
        print(f"{row.kind}; {row.model}/{row.file}, {row.slip}; {outcome}. {row.said[:150]}")
    fitted = matters[~matters["refused"]]
    counts = {
        "slips": table,
        "refused": matters[matters["refused"]],
        "load and matter": fitted,
        "of those, caught": fitted[fitted["caught"]],
    }
    print(
        pd.DataFrame({k: v["kind"].value_counts() for k, v in counts.items()}).fillna(0).astype(int)
    )
    for label, rows in (("With the refusals", matters), ("Without them", fitted)):
        print(f"{label}: {rows['caught'].sum()} of {len(rows)}, {rows['caught'].mean():.1%}")


if __name__ == "__main__":
    main()
