"""The report's charts, as Plotly's plain JSON."""

import html
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fabroute.jobs.evaluation.results import LABELS, Evaluation, Scores
from fabroute.jobs.report.deliveries import DayTotals
from fabroute.jobs.report.queues import Queues
from fabroute.jobs.simulation.study.outcomes import Comparison
from fabroute.jobs.wording import time_unit
from fabroute.server.routing.compiled import Floats

Chart = dict[str, Any]

FONTS = '"Segoe UI", "Helvetica Neue", "Noto Sans", "Liberation Sans", "Microsoft JhengHei", sans-serif'
_INK, _SOFT, _LINE, _GREY, _ACCENT = "#1d2733", "#5c6977", "#e9ecf0", "#b9c2cc", "#1f6f8b"
_WARM = "#d98a4b"
_HEAT = [[0, "#fbf7f1"], [0.3, "#f3d3a6"], [0.65, _WARM], [1, "#8c3413"]]
_MOST_POINTS = 2500
_LEAST_CASES = 10
_LONGEST_LABEL = 32


def heat_map(queues: Queues) -> Chart:
    # One breakdown would otherwise wash out every other cell.
    darkest = max(float(np.nanquantile(queues.mean_waits, 0.98)), 1.0)
    unit, seconds = time_unit(darkest)
    rows = list(range(len(queues.bottlenecks)))
    names = [bottleneck.device for bottleneck in queues.bottlenecks]
    every = -(-len(queues.hours) // 8)
    cells = {
        "type": "heatmap",
        "z": [
            [None if np.isnan(wait) else round(wait / seconds, 1) for wait in row]
            for row in queues.mean_waits
        ],
        "text": [[f"{_text(name)}<br>{hour}" for hour in queues.hours] for name in names],
        "hovertemplate": f"%{{text}}<br>mean wait %{{z}} {unit}<extra></extra>",
        "hoverongaps": False,
        "colorscale": _HEAT,
        "zmin": 0,
        "zmax": darkest / seconds,
        "xgap": 2,
        "ygap": 2,
        "colorbar": {"thickness": 10, "outlinewidth": 0, "ticksuffix": f" {unit}", "nticks": 5},
    }
    columns = list(range(0, len(queues.hours), every))
    return _chart(
        [cells],
        height=max(120, 50 + 22 * len(rows)),
        x={"tickvals": columns, "ticktext": queues.hours[::every], "showgrid": False},
        # Rows are numbered, as Plotly would read a name such as 007 as a number.
        y={
            "tickvals": rows,
            "ticktext": list(map(_label, names)),
            "autorange": "reversed",
            "showgrid": False,
        },
    )


def delivery_days(days: Sequence[DayTotals]) -> Chart:
    """The mean and P95 of each day. The period before is dotted."""
    top = max(each.p95_seconds for day in days for each in (day.totals, day.before) if each)
    unit, seconds = time_unit(top)
    places = [(day.day - days[0].day).days for day in days]
    lines = []
    for label, field, colour in (("Mean", "mean_seconds", _ACCENT), ("P95", "p95_seconds", _WARM)):
        for name, dash, totals in (
            (label, "solid", [day.totals for day in days]),
            (f"{label}, period before", "dot", [day.before for day in days]),
        ):
            line = {
                "name": name,
                "mode": "lines+markers",
                "x": places,
                "y": [each and round(getattr(each, field) / seconds, 2) for each in totals],
                "line": {"color": colour, "width": 2, "dash": dash},
                "marker": {"symbol": "circle" if dash == "solid" else "circle-open", "size": 7},
                "hovertemplate": f"{name}: %{{y:.1f}} {unit}<extra></extra>",
                "showlegend": True,
            }
            lines += [line] if any(totals) else []
    every = -(-len(days) // 10)
    labels = [f"{day.day:%a} {day.day.day} {day.day:%b}" for day in days]
    chart = _chart(
        lines,
        height=250,
        x={
            "tickvals": places[::every],
            "ticktext": labels[::every],
            "range": [-0.5, places[-1] + 0.5],
            "showgrid": False,
        },
        y={"ticksuffix": f" {unit}", "range": [0, 1.1 * max(top, 1.0) / seconds]},
    )
    chart["layout"]["legend"] = {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"}
    return chart


def predicted_against_actual(predicted: Floats, actual: Floats) -> Chart:
    top = 1.05 * max(float(np.quantile(actual, 0.99)), float(np.quantile(predicted, 0.99)), 1.0)
    unit, seconds = time_unit(top)
    every = -(-len(actual) // _MOST_POINTS)
    points = {
        "mode": "markers",
        "x": np.round(predicted[::every] / seconds, 2).tolist(),
        "y": np.round(actual[::every] / seconds, 2).tolist(),
        "marker": {"color": _ACCENT, "size": 5, "opacity": 0.3 if len(actual) > 200 else 0.8},
        "hovertemplate": f"predicted %{{x:.1f}} {unit}, took %{{y:.1f}} {unit}<extra></extra>",
    }
    span = {"range": [0, top / seconds]}
    return _chart(
        [_diagonal(top / seconds), points],
        x={"title": {"text": f"Predicted ({unit})"}} | span,
        y={"title": {"text": f"Actual ({unit})"}} | span,
    )


def risk_calibration(evaluation: Evaluation) -> Chart:
    """A dot's size shows its number of cases. Bands with very few cases are left out."""
    series = {
        "Severe wait": evaluation.risk_calibration[-1],
        "Missed deadline": evaluation.promises.miss_calibration,
    }
    series = {name: [band for band in bands if band.count >= _LEAST_CASES] for name, bands in series.items()}
    lines = [
        {
            "name": name,
            "mode": "lines+markers",
            "x": [band.predicted for band in bands],
            "y": [band.observed for band in bands],
            "customdata": [band.count for band in bands],
            "line": {"color": colour, "width": 1.5},
            "marker": {"size": [3 + 2.5 * float(np.log10(band.count)) for band in bands]},
            "hovertemplate": "predicted %{x:.0%}, happened %{y:.0%} of %{customdata:,} times<extra></extra>",
            "showlegend": True,
        }
        for colour, (name, bands) in zip((_ACCENT, _WARM), series.items(), strict=True)
    ]
    span = {"range": [-0.03, 1.03], "tickformat": ".0%"}
    return _chart(
        [_diagonal(1), *lines],
        x={"title": {"text": "Predicted chance"}} | span,
        y={"title": {"text": "How often it happened"}} | span,
    )


def error_bars(methods: Mapping[str, Scores]) -> Chart:
    errors = {LABELS[name]: scores.total["mae"] or 0.0 for name, scores in methods.items()}
    return _bars(errors, "Mean error of total time", height=320)


def policy_bars(comparison: Comparison) -> Chart:
    times = {result.label: result.metrics.mean for result in comparison.results.values()}
    return _bars(times, "Mean delivery time", height=60 + 30 * len(times))


def _bars(seconds_of: Mapping[str, float], title: str, height: int) -> Chart:
    """Shortest first, with fabroute's picked out."""
    names = sorted(seconds_of, key=seconds_of.__getitem__)
    unit, seconds = time_unit(seconds_of[names[-1]])
    lengths, rows = [seconds_of[name] / seconds for name in names], list(range(len(names)))
    trace = {
        "type": "bar",
        "orientation": "h",
        "x": lengths,
        "y": rows,
        "marker": {"color": [_ACCENT if name == "fabroute" else _GREY for name in names]},
        "texttemplate": f"%{{x:,.1f}} {unit}",
        "textposition": "outside",
        "cliponaxis": False,
        "hoverinfo": "skip",
        "width": 0.6,
    }
    return _chart(
        [trace],
        height=height,
        x={"title": {"text": f"{title} ({unit})"}, "range": [0, 1.2 * max(1e-3, *lengths)]},
        y={"tickvals": rows, "ticktext": names, "autorange": "reversed", "showgrid": False},
    )


def _chart(traces: list[dict[str, Any]], x: dict[str, Any], y: dict[str, Any], height: int = 320) -> Chart:
    axis = {"gridcolor": _LINE, "zeroline": False, "automargin": True, "fixedrange": True}
    layout = {
        "height": height,
        "margin": {"l": 10, "r": 10, "t": 10, "b": 14},
        "paper_bgcolor": "rgba(0,0,0,0)",
        "font": {"family": FONTS, "size": 12, "color": _SOFT},
        "hoverlabel": {"bgcolor": _INK, "font": {"color": "#fff"}},
        "legend": {"x": 0.02, "y": 0.98},
        "showlegend": any(trace.get("showlegend") for trace in traces),
        "xaxis": axis | x,
        "yaxis": axis | {"ticklabelstandoff": 6} | y,
    }
    return {"data": traces, "layout": layout}


def _diagonal(top: float) -> dict[str, Any]:
    line = {"color": _SOFT, "width": 1, "dash": "dot"}
    return {
        "mode": "lines",
        "x": [0, top],
        "y": [0, top],
        "line": line,
        "hoverinfo": "skip",
        "showlegend": False,
    }


def _text(name: str) -> str:
    """Plotly reads tags and entities in its text, and decodes these three."""
    return html.escape(name, quote=False)


def _label(name: str) -> str:
    half = _LONGEST_LABEL // 2
    return _text(name if len(name) <= _LONGEST_LABEL else f"{name[:half]}…{name[1 - half :]}")
