"""Bytes as text, and long tables under the rules of short ones."""

import codecs

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from crabjax.errors import InputError, InputWarning
from crabjax.formats.tables.long import SHORT_BYTES, read_long_table
from crabjax.formats.tables.read import Column
from crabjax.formats.text import decode

WORDS = st.sampled_from(["Ünalaska", "°C", "µm", "São", "€", "±", "½", "ñ", "St Paul", "1 2"])
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]


@settings(max_examples=200)
@given(
    st.lists(WORDS, max_size=4), st.sampled_from(ENCODINGS), st.sampled_from(["\n", "\r\n", "\r"])
)
def test_a_short_file_reads_the_same_in_every_encoding(words, encoding, end):
    text = "".join(f"{word},2020,1.5\n" for word in ["strata", *words])
    assert decode("file", text.replace("\n", end).encode(encoding)) == text


def test_bytes_that_cp1252_lacks_are_still_a_comment():
    assert decode("file", codecs.BOM_UTF8 + b"1 2 # \x81\x8d\n") == "1 2 # \x81\x8d\n"


def test_a_binary_file_is_refused():
    with pytest.raises(InputError, match="file: this is not a text file"):
        decode("file", bytes(100))


@pytest.mark.parametrize("count", [3, SHORT_BYTES // 4])
@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_long_table_follows_the_rules_of_a_short_one(tmp_path, count, encoding):
    text = (
        "Hauls, 2020\nname,size\n"
        + "é,1\n" * count
        + '#an "aside\n  # another\nb,2\n\nSource: NOAA\n\x1a'
    )
    (tmp_path / "crab.csv").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    with pytest.warns(InputWarning, match=f"line {count + 7}: skipped the note 'Source: NOAA'"):
        table = read_long_table(tmp_path / "crab.csv", [Column("name", "text"), Column("size")], "")
    assert table["name"].tolist() == ["é"] * count + ["b"]
    assert table.index[-1] == count + 5
