"""A figure as one page that works offline and can be zoomed. Plotly redraws what matplotlib has laid out."""

import html
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib import colors, dates
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.container import ErrorbarContainer
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.text import Annotation
from matplotlib.ticker import FixedLocator

from clgdsl.errors import OptionError

PIXELS_PER_INCH = 115
PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><title>{title}</title>
<style>
body {{ font-family: sans-serif; max-width: {width}px; margin: 1em auto }}
h1 {{ font-size: 1.3em }}
pre {{ white-space: pre-wrap }}
</style>
</head><body><h1>{title}</h1>{above}{plot}{below}</body></html>
"""
Trace = dict[str, Any]


def require_plotly() -> Any:
    try:
        import plotly.io
    except ImportError:
        raise OptionError("a plot as .html needs Plotly\n  help: install the extra clgdsl[html]") from None
    return plotly.io


def page_of(figure: Figure, texts: Sequence[str]) -> str:
    """The first of the `texts` goes above the figure, and the others below."""
    figure.draw_without_rendering()
    (width, height), traces, named = figure.get_size_inches() * PIXELS_PER_INCH, [], set()
    legend = {"orientation": "h", "x": 0.5, "xanchor": "center", "y": 0, "yanchor": "bottom"}
    layout: Trace = {
        "height": height,
        "margin": dict.fromkeys("lrtb", 10),
        "legend": legend,
        "annotations": [],
        "shapes": [],
    }
    panels = [axes for axes in figure.axes if axes.get_visible() and axes.get_label() != "<colorbar>"]
    for number, axes in enumerate(panels, 1):
        x, y, box = _axis_name("x", number), _axis_name("y", number), axes.get_position()
        first = 1 + next(at for at, other in enumerate(panels) if other in axes.get_shared_x_axes().get_siblings(axes))
        across = _axis(_times(axes, axes.get_xlim()), box.intervalx, axes.get_xlabel(), axes.get_xscale(), y)
        if isinstance(axes.xaxis.get_major_locator(), FixedLocator):
            ticks = [_inert(label.get_text()) for label in axes.get_xticklabels()]
            across |= {"tickvals": axes.get_xticks().tolist(), "ticktext": ticks}
        layout[_axis_name("xaxis", number)] = across | ({"matches": _axis_name("x", first)} if first < number else {})
        up = _axis(axes.get_ylim(), box.intervaly, axes.get_ylabel(), axes.get_yscale(), x)
        layout[_axis_name("yaxis", number)] = up | ({} if axes.get_aspect() == "auto" else {"scaleanchor": x})
        corner = {"x": box.x0, "y": box.y1, "xref": "paper", "yref": "paper", "xanchor": "left", "yanchor": "bottom"}
        layout["annotations"].append(corner | {"text": _inert(axes.get_title("left")), "showarrow": False})
        for name in (text for text in axes.texts if isinstance(text, Annotation)):
            beside = {"xref": x, "yref": y, "xanchor": "left", "yanchor": "bottom", "showarrow": False}
            layout["annotations"].append(beside | {"x": name.xy[0], "y": name.xy[1], "text": _inert(name.get_text())})
        for label, trace in _traces(axes):
            shown = not label.startswith("_")
            entry = {"name": _inert(label) * shown, "legendgroup": label, "showlegend": shown and label not in named}
            traces.append(trace | entry | {"xaxis": x, "yaxis": y})
            named.add(label)
    plot = require_plotly().to_html(
        {"data": traces, "layout": layout},
        {"displaylogo": False, "showSendToCloud": False},
        full_html=False,
        include_plotlyjs=True,
        validate=False,
    )
    blocks = [f"<pre>{html.escape(text)}</pre>" for text in texts]
    title = html.escape(figure.get_suptitle())
    return PAGE.format(title=title, width=round(width), above="".join(blocks[:1]), plot=plot, below="".join(blocks[1:]))


def _axis_name(prefix: str, number: int) -> str:
    """Plotly's first axis has no number. It takes x1 in some places, and ignores it in others."""
    return prefix + (str(number) if number > 1 else "")


def _traces(axes: Axes) -> Iterator[tuple[str, Trace]]:
    def through(points: np.ndarray) -> Trace:
        return {"type": "scatter", "x": _times(axes, points[:, 0]), "y": points[:, 1].tolist(), "mode": "lines"}

    for image in axes.images:
        values, (left, right, low, high) = np.asarray(image.get_array()), image.get_extent()
        x, y = (
            np.linspace(*ends, count).tolist()
            for ends, count in zip(((left, right), (low, high)), values.shape[::-1], strict=True)
        )
        look = {"colorscale": [[0, "#fff"], [1, "#777"]], "showscale": False}
        yield "_map", {"type": "heatmap", "x": x, "y": y, "z": values.tolist(), **look}
    areas: list[Any] = [*axes.collections, *axes.patches]
    for area in areas:
        to_data = area.get_transform() - axes.transData
        paths = area.get_paths() if hasattr(area, "get_paths") else [area.get_path()]
        parts = [part for path in paths for part in (to_data.transform(path.vertices), [[np.nan] * 2])]
        is_filled = isinstance(area, Rectangle) or getattr(area, "fill", not isinstance(area, LineCollection))
        look = {"fill": "toself", "fillcolor": _colour(area.get_facecolor()), "line": {"width": 0}, "hoverinfo": "skip"}
        if parts:
            yield (
                str(area.get_label()) or "_",
                through(np.vstack(parts)) | (look if is_filled else {"line": {"color": _colour(area.get_edgecolor())}}),
            )
    # An error bar's label belongs to its container, and not to its line.
    labels = {bars[0]: bars.get_label() for bars in axes.containers if isinstance(bars, ErrorbarContainer)}
    for line in axes.lines:
        colour, style = _colour(colors.to_rgba(line.get_color(), line.get_alpha())), line.get_linestyle()
        mode = "+".join(
            (["lines"] if style != "None" else []) + (["markers"] if line.get_marker() not in ("None", None) else [])
        )
        stroke = {"color": colour, "width": 1.4 * line.get_linewidth(), "dash": "solid" if style == "-" else "dot"}
        look = {"mode": mode, "line": stroke, "marker": {"color": colour, "size": 1 + line.get_markersize()}}
        points = np.array(line.get_xydata(), float)
        # A line across the whole panel runs from 0 to 1 of its width or its height.
        for column, is_in_data in enumerate(
            line.get_transform() is not own for own in (axes.get_yaxis_transform(), axes.get_xaxis_transform())
        ):
            if not is_in_data:
                points[:, column] = (axes.get_xlim(), axes.get_ylim())[column]
        yield str(labels.get(line, line.get_label())), through(points) | look


def _axis(limits: Any, domain: np.ndarray, label: str, scale: str, anchor: str) -> Trace:
    own = {"type": "log", "range": np.log10(limits).tolist()} if scale == "log" else {"range": list(limits)}
    return own | {
        "domain": domain.tolist(),
        "anchor": anchor,
        "title": {"text": _inert(label), "standoff": 4},
        "zeroline": False,
    }


def _times(axes: Axes, values: Any) -> list:
    """Dates as text, if the axis has them."""
    if not isinstance(axes.xaxis.get_major_locator(), dates.DateLocator):
        return np.asarray(values).tolist()
    return [dates.num2date(value).replace(tzinfo=None).isoformat() if np.isfinite(value) else None for value in values]


def _colour(rgba: Any) -> str:
    *shares, alpha = np.ravel(rgba)[:4].tolist() or [0.0] * 4
    return f"rgba({','.join(str(round(255 * share)) for share in shares)},{alpha:.2f})"


def _inert(text: str) -> str:
    """Plotly reads some tags in its labels, links among them."""
    return html.escape(text, quote=False)
