"""Each version of GMACS, as a record of what its files hold and of how it calculates.

The defaults are those of the files of 2019, and `_CHANGES` tells the history from there.
"""

import re
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

VERSIONS_READ = "crabjax reads the files of 2019 and 2020, 2.01, 2.10.01, and 2.20.14 to 2.20.41"


class RunLayout(NamedTuple):
    """gmacs.dat, after its three file names."""

    labels: tuple[str, ...] = ()
    jitter_entries: int = 2
    variances_and_peel: bool = False  # and the end marker
    run_controls: bool = False  # the last phase and so on, which were general controls


class DataLayout(NamedTuple):
    index_types: bool = False  # and each row's timing
    environment: bool = False
    formats: bool = False  # tables may give their codes as words
    environment_format: bool = False
    index_unit_first: bool = False  # among the words
    index_series: bool = False  # a last column
    index_marker: bool = False  # 999 after the rows
    ogive_switch: bool = False
    effort_switch: bool = False
    ogive_rows: bool = False  # in the form that is built
    season_types: tuple[int, ...] = (0, 1)


class ControlLayout(NamedTuple):
    general: tuple[str, ...]
    penalties: int = 9
    block_groups: bool = False  # the rewritten file of 2.20; all that follow are for earlier ones
    idle_f_deviations: bool = False  # a .par has a value even for a fleet with none
    max_at_one: bool = True
    index_cv_links: bool = False
    catch_like: bool = False
    tag_weight: bool = False
    immature_mortality: bool = True
    fleet_penalties: bool = False
    curve_deviations: bool = False
    functional_maturity: bool = False
    weights_by_maturity: bool = False
    maturing: bool = False
    # These are for 2.20.
    tail_share_and_q: bool = False
    treatments: bool = False  # and leading rows with as many columns as the others
    tcsam02_options: bool = False  # growth 9 and 10, curve 15, likelihood 7, terminal molt 2
    no_prior: bool = False  # prior type -1
    joined_as_written: bool = False  # composition codes -1 and -2
    to_projection_end: bool = False  # blocks and yearly rows run on through the projections


class ProjectionLayout(NamedTuple):
    rate_windows: bool = False  # for M, the seasons, growth and curves
    levels: bool = False  # a list of F, and state harvest rules
    economics: bool = False


class Arithmetic(NamedTuple):
    """The named conventions on which versions differ. The manual explains each."""

    recruitment_residuals: Literal["none", "of_males", "plain", "of_both_sexes"] = "none"
    first_residual_from_r0: bool = False  # else that of males is 0 in the first year
    one_sex_recruits_halved: bool = True
    smooth_recruitment: bool = False  # whether penalty 6 counts in the last phase
    mean_f_of_every_season: bool = False  # in penalty 2; else of males in season 2
    extra_cv_inside_cv: bool = True
    joined_parts: Literal["counts", "shares", "sample_size"] = "counts"
    catch_like_has_f: bool = False
    smoothed_dirichlet_multinomial: bool = False
    increments: Literal["as_tags", "ignored", "alone"] = "as_tags"
    tags_as_now: bool = False
    idle_catch_rows: Literal["all", "to_last_year", "none"] = "all"
    flat_curves_swapped: bool = True  # type 5 is 1 and type 6 is 0
    logistic_curve_priors: bool = True
    female_f_start_used: bool = False
    one_deviation_mode: bool = True
    lone_female_deviation: bool = True
    logged_leading_blocks: bool = True
    unstandardised_links: bool = False
    old_shell_always_molts: bool = False
    mortality_mirrors_groups: bool = False
    equilibrium_in_last_year: bool = True  # its fleets are those of that year, not the growth year
    season_shares_misdivided: bool = True
    swapped_catch_equation: bool = True
    whole_f_for_each_fleet: bool = True


class Version(NamedTuple):
    """The releases from `first` to `last`, which nothing that crabjax reads tells apart."""

    name: str
    first: str
    last: str
    checked: bool  # against the program's own results
    run: RunLayout
    data: DataLayout
    control: ControlLayout
    projection: ProjectionLayout
    arithmetic: Arithmetic

    @property
    def layout(self) -> tuple[DataLayout, ControlLayout, ProjectionLayout]:
        return self.data, self.control, self.projection

    def covers(self, release: str) -> bool:
        number = release_number(release)
        start, end = release_number(self.first), release_number(self.last)
        return bool(number) and start <= number and number[: len(end)] <= end


def release_number(release: str) -> tuple[int, ...]:
    """As numbers that sort by date: 2.01.M.10 is (2, 1, 13, 10). Empty if it is no release."""
    if re.fullmatch(r"20\d\d", release):
        return 0, int(release)
    match = re.fullmatch(
        r"(\d)\.(\d{1,2})(?:\.(\d{1,2}|[a-z])\.?(\d{1,2}|[a-z])?)?", release.lower()
    )
    parts = filter(None, match.groups()) if match else ()
    return tuple(int(part) if part.isdigit() else ord(part) - ord("a") + 1 for part in parts)


def _controls(words: str) -> tuple[str, ...]:
    return tuple(words.split())


_OF_2019 = _controls(
    "first last phase sex_phase male_share initial_phase verbosity start male_weight curve "
    "last_phase evaluations"
)
_OF_2022 = (*_OF_2019, "reference_points", "equilibrium")
_MERGED = (*_OF_2019[:2], "terminal", *_OF_2019[2:], "reference_points", "sex_ratio", "equilibrium")
_OF_2023 = _controls(
    "first last terminal phase sex_phase male_share initial_phase start male_weight curve "
    "sex_ratio equilibrium"
)
_OF_2024 = _controls(
    "first last terminal phase sex_phase male_share start cell male_weight curve sex_ratio "
    "equilibrium deviation_phase ramp"
)

# Each version's name, its releases, whether it was checked, and what it changed.
_CHANGES: tuple[tuple[str, str, bool, dict[str, Any]], ...] = (
    ("2019", "2019 2020", True, {}),
    (
        "2020",
        "2019 2020",
        True,
        {
            "max_at_one": False,
            "immature_mortality": False,
            "penalties": 7,
            "recruitment_residuals": "of_males",
        },
    ),
    (
        "2022",  # unstamped, as used for Bristol Bay
        "2021 2022",
        False,
        {
            "variances_and_peel": True,
            "index_types": True,
            "general": _OF_2022,
            "idle_f_deviations": True,
            "penalties": 9,
            "index_cv_links": True,
            "catch_like": True,
            "tag_weight": True,
            "fleet_penalties": True,
            "rate_windows": True,
            "first_residual_from_r0": True,
            "one_sex_recruits_halved": False,
            "extra_cv_inside_cv": False,
            "tags_as_now": True,
            "idle_catch_rows": "to_last_year",
            "swapped_catch_equation": False,
        },
    ),
    (
        "2.01.E",
        "2.01.A 2.01.H",
        True,
        {"max_at_one": True, "immature_mortality": True, "penalties": 12},
    ),
    ("2.01.I", "2.01.I 2.01.J", True, {"season_shares_misdivided": False}),
    (
        "2.01.K",
        "2.01.K 2.01.K",
        True,
        {"general": _MERGED, "smooth_recruitment": True},
    ),
    ("2.01.L", "2.01.L 2.01.L", True, {"idle_catch_rows": "all", "swapped_catch_equation": True}),
    (
        "2.01.M.01",
        "2.01.M 2.01.M.01",
        True,
        {"environment": True, "curve_deviations": True, "penalties": 13},
    ),
    (
        "2.01.M.02",
        "2.01.M.02 2.01.M.02",
        True,
        {"logistic_curve_priors": False, "equilibrium_in_last_year": False},
    ),
    ("2.01.M.03", "2.01.M.02 2.01.M.03", False, {"functional_maturity": True}),
    (
        "2.01.M.04",
        "2.01.M.04 2.01.M.04",
        False,
        {"labels": ("weight", "stock"), "run_controls": True, "general": _OF_2023, "levels": True},
    ),
    ("2.01.M.06", "2.01.M.05 2.01.M.08", True, {"weights_by_maturity": True}),
    ("2.01.M.09", "2.01.M.09 2.01.M.09", False, {"formats": True}),
    ("2.01.M.10", "2.01.M.10 2.01.M.10", True, {"labels": ("weight", "number", "stock")}),
    ("2.10.01", "2.10.01 2.10.01", True, {"maturing": True}),
    (
        "2.20.14",
        "2.20.14 2.20.14",
        True,
        {
            "environment_format": True,
            "index_unit_first": True,
            "block_groups": True,
            "general": _OF_2024,
            "recruitment_residuals": "plain",
            "increments": "ignored",
            "mean_f_of_every_season": True,
            "female_f_start_used": True,
        },
    ),
    ("2.20.16", "2.20.15 2.20.17", True, {"tail_share_and_q": True, "joined_parts": "shares"}),
    ("2.20.19", "2.20.18 2.20.19", True, {"whole_f_for_each_fleet": False}),
    ("2.20.20", "2.20.20 2.20.21", True, {"joined_parts": "sample_size"}),
    ("2.20.22", "2.20.21 2.20.23", True, {"increments": "as_tags"}),
    ("2.20.25", "2.20.24 2.20.26", True, {"increments": "alone"}),
    ("2.20.27", "2.20.27 2.20.27", False, {"index_series": True}),
    ("2.20.28", "2.20.28 2.20.28", False, {"lone_female_deviation": False}),
    (
        "2.20.29",
        "2.20.29 2.20.29",
        True,
        {
            "index_marker": True,
            "general": (*_OF_2024, "size_form"),
            "flat_curves_swapped": False,
            "one_deviation_mode": False,
        },
    ),
    ("2.20.31", "2.20.30 2.20.31", True, {"recruitment_residuals": "of_both_sexes"}),
    ("2.20.32", "2.20.32 2.20.32", True, {"treatments": True, "recruitment_residuals": "plain"}),
    ("2.20.33", "2.20.32b 2.20.33", True, {"general": (*_OF_2024, "size_form", "copy_growth")}),
    ("2.20.34", "2.20.34 2.20.34", True, {"jitter_entries": 3}),
    (
        "2.20.35",
        "2.20.35 2.20.35",
        False,
        {
            "tcsam02_options": True,
            "logged_leading_blocks": False,
            "smoothed_dirichlet_multinomial": True,
            "old_shell_always_molts": True,
            "mortality_mirrors_groups": True,
        },
    ),
    ("2.20.35a", "2.20.35a 2.20.35a", False, {"ogive_switch": True}),
    (
        "2.20.36",
        "2.20.35b 2.20.36",
        False,
        {"effort_switch": True, "ogive_rows": True, "no_prior": True, "idle_catch_rows": "none"},
    ),
    ("2.20.37", "2.20.37 2.20.37", True, {"joined_as_written": True, "catch_like_has_f": True}),
    ("2.20.38", "2.20.38 2.20.38", False, {"season_types": (0, 1, 3)}),
    (
        "2.20.39",
        "2.20.39 2.20.39",
        False,
        {"to_projection_end": True, "unstandardised_links": True},
    ),
    ("2.20.41", "2.20.40 2.20.41", False, {"economics": True}),
)


def _history() -> Iterator[Version]:
    parts: list[Any] = [RunLayout(), DataLayout(), ControlLayout(_OF_2019), ProjectionLayout()]
    parts.append(Arithmetic())
    for name, releases, checked, changes in _CHANGES:
        assert all(any(field in part._fields for part in parts) for field in changes), name
        parts = [
            part._replace(**{k: v for k, v in changes.items() if k in part._fields})
            for part in parts
        ]
        first, last = releases.split()
        yield Version(name, first, last, checked, *parts)


VERSIONS = tuple(_history())
