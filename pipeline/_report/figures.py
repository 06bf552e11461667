"""The frame that all charts share, and their export."""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from markupsafe import Markup
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

_WIDTH_IN, _LEFT_IN, _RIGHT_IN, _TOP_IN, _AXIS_LABEL_IN = 8.0, 0.7, 0.15, 0.12, 0.55
_KEY_ROW_IN, _KEY_HANDLE_IN, _KEY_LETTER_IN = 0.185, 0.6, 0.075
_LONGEST_LABEL = 80
_PNG_DPI = 200
_STYLE = {
    "font.size": 9,
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "dvsf",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e4e6e9",
    "grid.linewidth": 0.6,
}

KeyEntry = tuple[Line2D, str]


@contextmanager
def chart_style() -> Iterator[None]:
    """Build and export charts inside this, so that a user's matplotlibrc has no say."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # The page sets text in the browser's fonts, so only a PNG can lack a letter.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def chart(plot_height_in: float, key: Sequence[KeyEntry]) -> tuple[Figure, Axes]:
    """Axes above a key. The layout is worked out here, as matplotlib's would draw twice."""
    labels = [
        label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…"
        for _, label in key
    ]
    plot_width_in = _WIDTH_IN - _LEFT_IN - _RIGHT_IN
    column_in = _KEY_HANDLE_IN + _KEY_LETTER_IN * max(map(len, labels), default=0)
    columns = max(int(plot_width_in / column_in), 1)
    key_in = _KEY_ROW_IN * math.ceil(len(key) / columns) + 0.15
    height_in = _TOP_IN + plot_height_in + _AXIS_LABEL_IN + key_in
    figure = Figure((_WIDTH_IN, height_in))
    left, bottom = _LEFT_IN / _WIDTH_IN, (key_in + _AXIS_LABEL_IN) / height_in
    axes = figure.add_axes((left, bottom, plot_width_in / _WIDTH_IN, plot_height_in / height_in))
    if key:
        legend = figure.legend(
            [handle for handle, _ in key],
            ["-"] * len(key),
            loc="upper left",
            bbox_to_anchor=(left, key_in / height_in),
            borderaxespad=0,
            ncols=columns,
            frameon=False,
            fontsize=8.5,
        )
        # Set afterwards, because matplotlib drops labels that start with an underscore.
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)
    return figure, axes


def save_png(figure: Figure, path: Path) -> None:
    figure.savefig(path, format="png", dpi=_PNG_DPI, pil_kwargs={"compress_level": 2})


def inline_svg(figure: Figure) -> Markup:
    """Matplotlib escapes the text within."""
    buffer = io.StringIO()
    unsigned = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(buffer, format="svg", metadata=unsigned)
    document = buffer.getvalue()
    return Markup(document[document.index("<svg") :])
