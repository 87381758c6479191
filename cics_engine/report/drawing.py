"""Figures in one style, as SVG that is the same bytes every time."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

# Mid tones, which read on white and on black alike.
INK = "#7b8490"
SERVICE = "#9aa5b1"
BATCH = "#14a085"
LIMIT = "#3d7ff0"
CARBON = "#d9731a"
LOSS = "#d6455d"

_FONTS = "system-ui, 'Segoe UI', Roboto, Helvetica, Arial, sans-serif"
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "font.size": 12,
    **dict.fromkeys(("text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color"), INK),
    **dict.fromkeys(("axes.spines.top", "axes.spines.right", "axes.spines.left", "legend.frameon"), False),
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 12,
    "axes.xmargin": 0,
    "grid.color": INK,
    "grid.alpha": 0.22,
    "ytick.major.size": 0,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 1.4,
    "lines.linewidth": 1.6,
}


@contextmanager
def styled(name: str) -> Iterator[None]:
    """Sets aside the user's matplotlibrc. `name` keeps the ids of a page's figures apart."""
    with mpl.rc_context():
        mpl.rcdefaults()
        mpl.rcParams.update(_STYLE | {"svg.hashsalt": name})
        yield


def figure(width: int, height: int) -> Figure:
    """Sizes are in the units of the SVG's view box."""
    return Figure(figsize=(width / 72, height / 72))


def svg(drawn: Figure) -> str:
    """A file's worth of SVG."""
    text = io.StringIO()
    drawn.savefig(text, format="svg", transparent=True, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    body = text.getvalue()
    body = re.sub(r"'DejaVu Sans'[^;\"]*", _FONTS, body[body.index("<svg") :])
    body = re.sub(r'<g id="[^"]*"', "<g", body)
    return re.sub(r"\s+", " ", re.sub(r"(?<=\d\.\d\d)\d+(?=[ \n\")])", "", body)).strip() + "\n"


def inline_svg(drawn: Figure) -> str:
    """For a page, whose style sheet gives it its size and its ink."""
    body = re.sub(r"<svg [^>]*(viewBox=\"[^\"]*\")[^>]*>", r"<svg \1>", svg(drawn))
    body = re.sub(r"<style.*?</style>", "", body)
    return body.replace("xlink:href", "href").replace(INK, "currentColor")
