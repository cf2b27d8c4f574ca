"""TCSAM02's 24 curve keywords, as the model's few forms."""

from typing import Any

from crabjax.errors import InputError
from crabjax.formats.admb.building import Names, added
from crabjax.formats.admb.tokens import located, quoted
from crabjax.formats.tcsam02.options import Options
from crabjax.formats.tcsam02.parameter_info import ParameterInfo, Row
from crabjax.model.curves import Curve, CurveChoice
from crabjax.model.ranges import as_ranges

# Formulas in the row's six parameters, {1} to {6}, and its fsZ, {0}.
_LOGISTIC = {
    "asclogistic": ("{1}", "{2}"),
    "asclogisticln50": ("exp({1})", "{2}"),
    "asclogistic5095": ("{1}", "log(19) / {2}"),
    "asclogistic5099": ("{1}", "log(99) / ({2} - {1})"),
    "asclogistic50ln95": ("{1}", "log(19) / exp({2})"),
    "asclogistic95ln50": ("{1} - exp({2})", "log(19) / exp({2})"),
    "asclogisticln50ln95": ("exp({1})", "log(19) / exp({2})"),
    "dbllogistic": ("{1}", "{2}", "{3}", "{4}"),
    "dbllogisticlnd50": ("{1}", "{2}", "{1} + exp({3})", "{4}"),
    "dbllogistic5095": ("{1}", "log(19) / {2}", "{3}", "log(19) / {4}"),
    **{
        keyword: (
            z50,
            "log(19) / exp({2})",
            z50 + " + exp({2}) + exp({3}) + exp({4})",
            "log(19) / exp({4})",
        )
        for keyword, z50 in (("dbllogistic50ln95", "{1}"), ("dbllogisticln50ln95", "exp({1})"))
    },
}
# A bell that has height s at distance d from its peak has width d / sqrt(-2 ln s).
_NORMAL = {
    "ascnormal": ("{1}", "{2}"),
    "ascnormal2": ("{1}", "({1} - {0}) / sqrt(-2 * log({2}))"),
    "ascnormal2a": ("{1}", "({1} - {2}) / sqrt(-2 * log({0}))"),
    "ascnormal2b": ("{1}", "{2} / sqrt(-2 * log({0}))"),
    "ascnormal3": ("{0} - {1}", "({0} - {1} - {3}) / sqrt(-2 * log({2}))"),
    "dblnormal4": ("{1}", "{2}", "{1} + {3}", "{4}"),
    "dblnormal4a": ("{1}", "{2}", "{1} + ({0} - {1}) * {3}", "{4}"),
    "dblnormal6": ("{1}", "{2}", "{3}", "{4}", "{5}", "{6}"),
}
_LOGISTIC_FIELDS = ("z50", "slope", "z50_down", "slope_down")
_NORMAL_FIELDS = ("peak", "width", "peak_down", "width_down", "floor", "floor_down")


class CurveBook:
    """The model's named curves, and the indices by which rows refer to them."""

    def __init__(self, info: ParameterInfo, options: Options) -> None:
        self.info, self.names = info, Names()
        self.curves: dict[str, Curve] = {}
        rows = info.rows["selectivities"]
        self.by_row = [self.add(row.label, curve_of(row, info)) for row in rows]
        self.empirical = [
            self.add(f"empirical {number}", Curve(values=tuple(values.tolist())))
            for number, values in enumerate(options.empirical_curves, 1)
        ]

    def add(self, label: str, curve: Curve) -> str:
        name = self.names.new(label)
        self.curves[name] = curve
        return name

    def choice(self, index: int, absent: float, where: str) -> CurveChoice:
        """A row of the selectivities section, or an empirical curve if the index is negative."""
        names = self.by_row if index > 0 else self.empirical
        if abs(index) > len(names):
            kind = "curve" if index > 0 else "empirical curve"
            raise InputError(f"{where}: there is no {kind} {abs(index)}; there are {len(names)}.")
        return names[abs(index) - 1] if index else absent


def curve_of(row: Row, info: ParameterInfo, with_devs: bool = True) -> Curve:
    size, keyword = row.extras[0], row.extras[1].lower()
    arguments = [f"({size:g})" if size < 0 else repr(size)]
    for k in range(1, 7):
        devs = row.names.get(f"pDevsS{k}") if with_devs else None
        total = added([row.names.get(f"pS{k}"), devs])
        arguments.append(f"({total})" if "+" in total else total)

    def filled(fields: tuple[str, ...], formulas: tuple[str, ...]) -> dict[str, str]:
        return {k: text.format(*arguments) for k, text in zip(fields, formulas, strict=False)}

    settings: dict[str, Any]
    if keyword in _LOGISTIC:
        form = "logistic" if keyword.startswith("asc") else "double_logistic"
        settings = {"form": form, **filled(_LOGISTIC_FIELDS, _LOGISTIC[keyword])}
        settings |= {"one_at_size": size if size > 0 else None, "one_at_maximum": size < 0}
    elif keyword in _NORMAL:
        form = "ascending_normal" if keyword.startswith("asc") else "double_normal"
        settings = {"form": form, **filled(_NORMAL_FIELDS, _NORMAL[keyword])}
    elif keyword == "constant":
        settings = {"values": 1.0}
    elif keyword in ("nonparametric", "nonparametric1"):
        vector = row.needs("pvNPSel")
        settings = {"values": vector, "bins": info.parameters[vector].bins}
        if keyword == "nonparametric":
            scaled_at = int(size) if size >= 1 else None
            settings |= {"values": f"logistic({vector})", "one_at_bin": scaled_at}
    elif keyword == "cubic_spline":
        vector = row.needs("pvCubSplns")
        elements = tuple(f"{vector}[{label}]" for label in info.labels[vector])
        half = len(elements) // 2
        settings = {"form": "spline", "knots": elements[:half], "knot_values": elements[half:]}
        settings["one_at_size"] = size if size > 0 else None
    else:
        raise InputError(f"{row.where}: {quoted(row.extras[1])} is not one of TCSAM02's curves.")
    with located(row.where):
        return Curve(years=as_ranges(row.years), **settings)
