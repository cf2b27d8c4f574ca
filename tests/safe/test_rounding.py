"""Numbers and names as a chapter prints them."""

import pytest

from crabjax.report.words import path_words, words
from crabjax.safe.rounding import Unit, amounts


@pytest.mark.parametrize(
    ("values", "factor", "printed"),
    [
        ([28860, None, 2077.9], 1e-3, ["28.86", "", "2.08"]),
        ([3336.62, "Closed", "<1"], 1, ["3,337", "Closed", "<1"]),
        (["<1", 46.655], 2.20462e-3, ["<0.0022", "0.103"]),
        ([4206.5, 0, 0.2, 9, 9, 9], 1, ["4,206", "0", "<1", "9", "9", "9"]),
        ([-0.0001, 12.5], 1, ["0.00", "12.50"]),
    ],
)
def test_a_column_has_one_number_of_decimals_and_hides_no_catch(values, factor, printed):
    assert [str(cell) for cell in amounts(values, factor)] == printed


def test_the_unit_suits_the_stock():
    assert [unit.name for unit in Unit.both("1000 t", 40)] == ["thousand t", "million lb"]
    assert Unit.both("million lb", 4)[0].per("million lb") == pytest.approx(453.59237)
    assert Unit.both("baskets", 4) == [Unit("baskets")]


def test_names_become_words_and_other_text_stays():
    assert words("nmfs_trawl and f_ofl") == "NMFS trawl and F_OFL"
    assert words("pot_f_devs[1990]") == "pot f devs (1990)"
    assert path_words("catch/GF_All/ALL_SHELL/male") == "catch: GF All, male"
    assert all(words(text) == text for text in ("$x_1$ & 50%", "<script>", "=1+1", "22_03d5d"))
