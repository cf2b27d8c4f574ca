import numpy as np
import pandas as pd
import pytest

from crabjax.errors import InputError
from crabjax.formats.tables import long as tables_long
from crabjax.formats.tables.long import read_long_table
from crabjax.formats.tables.read import YEAR, Column, read_table

COLUMNS = [YEAR, Column("size", blank=True, minimum=0), Column("area", "text")]
CRAB = pd.DataFrame(
    {
        "Year": np.repeat(range(2000, 2030), 10),
        "notes": "none",
        "SIZE": np.where(np.arange(300) % 7, np.arange(300) / 4, np.nan),
        "area": ["east", "Nunivak, côte"] * 150,
    }
)
TEXT = CRAB.to_csv(index=False)
SAVED = {
    "plain": TEXT.encode(),
    "windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "unicode text": CRAB.to_csv(index=False, sep="\t").encode("utf-16"),
    "european": CRAB.to_csv(index=False, sep=";", decimal=",").encode("utf-8-sig"),
    "write.csv": CRAB.to_csv(na_rep="NA").encode(),
    "write.table": CRAB.to_csv(sep=" ", na_rep="NA", index_label=False).encode(),
    "pasted": f'Crab\n\n{TEXT},,,\n# the "rest\n{TEXT}\n'.encode(),
    "two-line cell": TEXT.replace("none", '"two\nlines"', 3).encode(),
}


@pytest.fixture(autouse=True)
def everything_is_long(monkeypatch):
    monkeypatch.setattr(tables_long, "SHORT_BYTES", 2000)
    monkeypatch.setattr(tables_long, "_SHORT_ROWS", 10)
    monkeypatch.setattr(tables_long, "_CHUNK", 64)


@pytest.mark.parametrize("saved", SAVED)
def test_a_long_file_reads_as_a_short_one_does(tmp_path, saved):
    path = tmp_path / "crab.csv"
    path.write_bytes(SAVED[saved])
    long = read_long_table(path, COLUMNS, "crab")
    pd.testing.assert_frame_equal(long, read_table(path, COLUMNS))
    np.testing.assert_array_equal(long["size"][:300], CRAB["SIZE"])


def test_a_long_frame_reads_as_a_short_one_does():
    frame = CRAB.set_index("Year")
    pd.testing.assert_frame_equal(read_long_table(frame, COLUMNS, "c"), read_table(frame, COLUMNS))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2030,none,-3,east", "line 302: size '-3' is negative"),
        ("2030,none,1,234,east", "line 302: there are more cells than headings"),
        ("2030,none", "line 302: area is missing"),
    ],
)
def test_a_bad_row_is_named_by_its_line(tmp_path, row, message):
    (tmp_path / "crab.csv").write_text(f"{TEXT}{row}\n", encoding="utf-8")
    with pytest.raises(InputError, match=message):
        read_long_table(tmp_path / "crab.csv", COLUMNS, "crab")


def test_too_many_rows_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(tables_long, "MOST_ROWS", 299)
    (tmp_path / "crab.csv").write_bytes(SAVED["plain"])
    with pytest.raises(InputError, match="more than the limit of 299 rows"):
        read_long_table(tmp_path / "crab.csv", COLUMNS, "crab")
