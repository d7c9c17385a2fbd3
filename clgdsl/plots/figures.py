"""What all the figures share: their look, and how they are saved."""

import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from clgdsl.errors import OptionError
from clgdsl.files import whole_file
from clgdsl.plots.page import page_of, require_plotly

PLOT_FORMATS = ("png", "svg", "pdf", "html")
BLUE, ORANGE, GREEN, GREY, BLACK = "#0072B2", "#D55E00", "#009E73", "#999999", "#222222"
CHAIN_COLOURS = [BLUE, "#E69F00", "#009E73", "#CC79A7"]
MODE_COLOURS = ["#E2E2E2", "#E69F00", "#009E73", "#CC79A7", "#0072B2", "#F0E442"]
STYLE: dict[Any, Any] = {
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0.01,
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "date.converter": "concise",
    # Users' names are text, even with dollar signs in them.
    "text.parse_math": False,
    "text.usetex": False,
}


class NotebookFigure(Figure):
    """Shows in a notebook without pyplot having been imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


@contextmanager
def styled(width: float, height: float) -> Iterator[Figure]:
    with matplotlib.rc_context(STYLE):
        yield NotebookFigure((width, height), layout="constrained")


def plot_format(path: str | os.PathLike[str]) -> str:
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in PLOT_FORMATS:
        raise OptionError(f"cannot write a plot to {path}; end the name with .png, .svg, .pdf or .html")
    if kind == "html":
        require_plotly()
    return kind


def saved(figure: Figure, path: str | os.PathLike[str] | None, *texts: str) -> Figure:
    """A page has the `texts` too."""
    if path is not None:
        kind = plot_format(path)
        with whole_file(Path(path)) as file, matplotlib.rc_context(STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            if kind == "html":
                file.write(page_of(figure, texts).encode())
            else:
                figure.savefig(file, format=kind, dpi=140)
    return figure
