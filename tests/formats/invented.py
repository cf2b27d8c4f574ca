"""The invented stock of `tests/store/version_1/gmacs`, in the files of other versions of GMACS.

Each layout is made from the one after it, by the edits that an author would have undone.
"""

import re
from pathlib import Path

SOURCE = Path(__file__).resolve().parents[1] / "store" / "version_1" / "gmacs"
CHANGES = "0 0 0 0 0 0 0.3"  # the columns for blocks, links and deviations
GENERAL = "2006 2019 0 2 -2 0.5 0 1 1 0 1 200 5 2006 2006 2050 2050 0 0"


class Files(dict):
    """Each file's text by its suffix, with "run" for gmacs.dat."""

    def edit(self, file, old, new, count=1):
        assert old in self[file], old
        self[file] = self[file].replace(old, new, count)
        return self

    def sub(self, file, pattern, new):
        self[file], count = re.subn(pattern, new, self[file], flags=re.MULTILINE)
        assert count, pattern
        return self

    def write(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        for suffix, text in self.items():
            (folder / ("gmacs.dat" if suffix == "run" else f"invented.{suffix}")).write_text(text)
        return folder


def v2_20_33():
    names = {"run": "gmacs.dat", **{end: f"invented.{end}" for end in ("dat", "ctl", "prj")}}
    return Files({suffix: (SOURCE / name).read_text() for suffix, name in names.items()})


def v2_20_34():
    return v2_20_33().edit("run", "0 0.1  # jitter", "0 0 0.1")


def v2_20_37():
    files = v2_20_34().edit("dat", "# Catch\n0 2", "# Catch\n0 0 2")
    return files.edit("dat", "# growth data", "# growth data\n0  # ogives")


def v2_20_41():
    files = v2_20_37().edit("prj", "1  # MSY", "1 1")
    return files.edit("prj", " 10 0\n9999", " 1 1 2 2 2  9 0 0  5 0 0  1  10 0\n9999")


def v2_20_31():
    files = v2_20_33().edit("ctl", "0  # environmental treatments\n", "")
    leading, rest = files.edit("ctl", GENERAL, GENERAL[:-2])["ctl"].split("2  # weight at size")
    row = rf"^(\S+ \S+ \S+) (\S+ \S+ \S+) (\S+) {CHANGES}"
    files["ctl"] = re.sub(row, r"\1 \3 \2", leading, flags=re.MULTILINE) + "2  # weight" + rest
    return files


def v2_20_17():
    files = v2_20_31().edit("ctl", GENERAL[:-2], GENERAL[:-4]).edit("ctl", "2 5 5", "2 6 6")
    return files.sub("dat", r"( 0\.15 1 0) 1$", r"\1").edit("dat", "\n999\n", "\n")


def v2_20_14():
    return v2_20_17().edit(
        "ctl", "1 1\n0 0\n0 0\n1 2\n1 2\n1 1\n1 1\n0 0", "1 1 0 0 1 2 1 2 1 1 1 1"
    )


def v2_01_m_10():
    files = v2_20_14().edit("dat", "0 0  # environmental data", "0")
    leading = re.search(r"# Leading.*\n([^#]*)2  # weight", files["ctl"])[1]
    fishing = re.search(r"# Fishing mortality\n([^#]*)", files["ctl"])[1]
    curves = [
        (1, "105 60 150 0 60 150 2", "7 1 30 0 1 30 2"),
        (2, "110 60 150 0 60 150 -2", "10 1 30 0 1 30 -2"),
        (3, "85 50 150 0 50 150 2", "8 1 30 0 1 30 -2"),
        (-1, "118 60 150 0 60 150 -2", "3 1 30 0 1 30 -2"),
        (-2, "1 0.5 2 0 0.5 2 -2"),
        (-3, "1 0.5 2 0 0.5 2 -2"),
    ]
    patterns = "\n".join(
        f"{fleet} 1 1 0 {row} 2006 2020 0 0 0 0 0 0" for fleet, *rows in curves for row in rows
    )
    files["ctl"] = f"""9
0.2 0.05 1 3 2 0.2 0.1
{leading}2  0.5 0.8 1.2 1.8 2.5  # weight at size
0 0.5 1 1 1  0 0 1 1 1  0  # mature and legal shares, functional maturity
3 1 2  2  1  1  0  # growth and molting: types, last bin of recruits, periods
16 5 30 -3 0 5 30
0.01 -1 1 -3 0 -1 1
0.7 0.1 3 -3 0 0.1 3
135 100 200 -3 0 100 200
0.1 0.01 1 -3 0 0.01 1
1 1 1  0 0 0  2 2 2  0 0 0  0 0 0  # selectivity
1 1 1  0 0 0  2 6 6  1 0 0  0 0 0  # retention
1 1 1
{patterns}
0  -1  # asymptotic retention, phase of deviations
1 0.2 2 3 1 1 0.1  0 1 1  # catchability
0.0001 0.00001 1 -4 0 0.00001 1  1  # extra CV
{fishing}1 1  0 0  1 1  -4 -4  1 2  1 2  1 1  1 1  # size compositions
0  -3 1  0  0  0  # natural mortality
0  # tags
0  0 -1 1 -1 0 -1 1  # immature crab
2006 2019 0 2 -2 0.5 -3 0 1 0 1 200
1 1
1 0 0 0  1 0 0 0  1 0 0 0
1000 0 0 0 0 0 0 0 0 0 0 0 0
9999
"""
    return files


def with_temperature(files, group="2010 2019"):
    """A series, a treatment that standardises it, and a block group in which links act."""
    values = "\n".join(f"1 {2006 + k} {2 + (7 * k % 11) / 5}" for k in range(14))
    files.edit("dat", "0 0  # environmental data", f"0 1  2006 2019\n{values}")
    files.edit("ctl", "0  # block groups", f"1  1  {group}")
    return files.edit("ctl", "0  # environmental treatments", "1  1  1 1 2006 2019")


def _linked(row, link, coefficient, last_row):
    files = with_temperature(v2_20_33())
    files.edit("ctl", f"{last_row} {CHANGES}\n", f"{last_row} {CHANGES}\n{coefficient} 0\n")
    return files.edit("ctl", f"{row} {CHANGES}", f"{row} 0 0 {link} 1 0 1 0.3")


def _free_start():
    """Mean recruitment is used only where the first year is not the unfished equilibrium."""
    files = with_temperature(v2_20_33()).edit("ctl", GENERAL, GENERAL.replace("0.5 0 1", "0.5 2 1"))
    cells = "".join(f"{start} 0 20 0 0 20 1 {CHANGES}\n" for start in (7, 7, 6.8, 6.5, 6.4))
    files.edit("ctl", "7 0 20 0 0 20 1 0", "7 0 20 0 0 20 -1 0")
    return files.edit("ctl", "2  # weight", f"{cells}EXTRA 0\n2  # weight")


def _mean_recruitment(changes, extra):
    mean = f"7 0 20 0 0 20 -1 {CHANGES}\n88"
    files = _free_start().edit("ctl", mean, f"7 0 20 0 0 20 1 {changes} 0.3\n88")
    return files.edit("ctl", "EXTRA", extra)


_M, _Q = "0.2 0.05 1 2 0.2 0.1 3\n", "1 0.2 2 1 1 0.1 3\n"
_EFFECT = "0.1 -1 1 1 0 0.5 3"

# Options that no published assessment with results uses, in the files of 2.20.33.
OPTIONS = {
    "link on growth": lambda: _linked("16 5 30 0 5 30 -3", 1, _EFFECT, "0.7 0.1 3 0 0.1 3 -3"),
    "link on molting": lambda: _linked(
        "135 100 200 0 100 200 -3", 3, _EFFECT, "0.1 0.01 1 0 0.01 1 -3"
    ),
    "link on selectivity": lambda: _linked(
        "105 60 150 0 60 150 2", 1, "0.03 -1 1 0 -1 1 3", "7 1 30 0 1 30 2"
    ),
    "link on M": lambda: (
        with_temperature(v2_20_33())
        .edit("ctl", "0 0 0 0 0 0 0 0 0 0 0 0.3 0", "0 0 0 0 0 0 0 3 1 0 1 0.3 0")
        .edit("ctl", _M, f"{_M}{_EFFECT}\n")
    ),
    "link on q": lambda: (
        with_temperature(v2_20_33())
        .edit("ctl", "0 1 1 0 0 0 0 0 0 0.3", "0 1 1 0 0 1 1 0 1 0.3")
        .edit("ctl", _Q, f"{_Q}{_EFFECT}\n")
    ),
    "link on an extra CV": lambda: (
        with_temperature(v2_20_33())
        .edit("ctl", f"{_Q}{CHANGES}", f"{_Q}0 0 1 1 0 1 0.3")
        .edit("ctl", "0.0001 0.00001 1 0 0.00001 1 -4", "0.1 0.01 1 0 0 1 -4  1.5 1 3 0 1 3 -4")
    ),
    "link on recruitment": lambda: _mean_recruitment("0 0 1 1 0 1", "1.2 0.5 2 0 0.5 2 3"),
    "block on recruitment": lambda: _mean_recruitment("1 0 0 0 0 0", "900 1 9000 0 1 9000 3"),
    "fixed on a bound": lambda: v2_20_33().edit("ctl", "8 1 30 0 1 30 -2", "1 1 30 0 1 30 -2"),
    "start outside its bounds": lambda: v2_20_33().edit("ctl", "105 60 150", "50 60 150"),
    "three years peeled": lambda: v2_20_33().edit("run", "0  # years peeled", "3"),
}


def in_words(files):
    """The catch of 2.20.37 in format 1, with the effort switch on and the trawl's effort."""
    rows = re.findall(r"^(\d{4}) 2 (\d) 1 (\S+) (\S+) \d 1 1 0 (\S+)$", files["dat"], re.MULTILINE)
    lines = ["1 1 2"]
    for code, words in (("1", "retained Pot"), ("2", "discard Trawl")):
        own = [row for row in rows if row[1] == code]
        lines.append(f"biomass {words} male undetermined undetermined {len(own)}")
        for year, _, value, cv, mortality in own:
            effort = TRAWL_EFFORT[int(year)] if code == "2" else 0
            value = 0 if effort and int(year) < 2009 else value
            lines.append(f"{year} 2 {value} {cv} 1 {effort} {int(int(year) >= 2012)} {mortality}")
    return files.sub("dat", r"# Catch\n(?s:.*)# Indices", "\n".join([*lines, "# Indices"]))


TRAWL_EFFORT = {year: 40 + 3 * (year % 7) for year in range(2006, 2019)}
MATURING = (0.05, 0.2, 0.5, 0.8, 1.0)


def with_terminal_molt(files, kind=1):
    """Two maturity classes and two shell conditions, in the files of 2.20.37."""
    files.edit("dat", "4 3 1 1 1 5", "4 3 1 2 2 5")
    files.edit("ctl", "2006 2019 0 2", f"2006 2019 {kind} 2")
    files.edit("ctl", "0.5 0.8 1.2 1.8 2.5\n", "0.5 0.8 1.2 1.8 2.5\n" * 2)
    files.edit("ctl", "2 0  # molting", "1 0  0 0").sub("ctl", r"^135 100 .*\n.*\n", "")
    files.edit("ctl", "# Natural mortality", " ".join(map(str, MATURING)))
    return files.edit("ctl", " 0.3 0\n", " 0.3 0\n0 0 0 0 1 0 0 0 0 0 0 0.3 0\n")
