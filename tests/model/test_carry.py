from crabjax.model.editing.carry import carried_over
from crabjax.model.fleets import Fleet


def test_a_change_is_carried_over_and_an_edit_stands():
    pot, trawl = Fleet(name="pot"), Fleet(name="trawl")
    before = {"fleets": (pot, trawl), "words": ("a", "b"), "n": 1, "gone": 1}
    after = {"fleets": (pot.but(directed=True), trawl), "words": ("b", "c"), "n": 2}
    new, slower = Fleet(name="new"), pot.average.but(years="last")
    own = {"fleets": (new, pot.but(average=slower)), "words": ("z", "a", "b"), "n": 5, "gone": 1}
    assert carried_over(own, before, after) == {
        "fleets": (new, pot.but(average=slower, directed=True)),
        "words": ("z", "b", "c"),
        "n": 5,
    }
