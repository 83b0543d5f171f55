"""The members of a family in one panel of a sweep's picture."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from epidsl.output.plots import COLOURS, literal

_LEGEND_SAMPLES = 4
_WIDTHS = 0.6, 3.0


def draw_members(
    axes: Axes, members: Sequence[str], draw: Callable[[str, Axes], None], colours_are_free: bool
) -> None:
    """Members differ in colour, or in the width of their lines where colours stand for the sweep's points."""
    if len(members) == 1:
        draw(members[0], axes)
        return
    is_shaded = len(members) > len(COLOURS)
    keys = []
    for index, (name, width) in enumerate(zip(members, np.linspace(*_WIDTHS, len(members)), strict=True)):
        earlier = set(axes.get_children())
        draw(name, axes)
        key = Line2D([], [], color="0.3", label=literal(name))
        colour = colormaps["viridis"](0.9 * index / len(members)) if is_shaded else COLOURS[index]
        for artist in {key, *axes.get_children()} - earlier:
            if colours_are_free:
                _paint(artist, colour)
            elif isinstance(artist, Line2D):
                artist.set(linewidth=width, markersize=artist.get_markersize() * (0.5 + width / 3))
        keys.append(key)
    named = np.linspace(0, len(keys) - 1, _LEGEND_SAMPLES if is_shaded else len(keys)).round().astype(int)
    axes.legend(handles=[keys[index] for index in named], fontsize="small", framealpha=0.7)


def _paint(artist: Artist, colour: object) -> None:
    artist.set(color=colour)
    # A hollow marker means an unstable steady state.
    if isinstance(artist, Line2D) and artist.get_markerfacecolor() != "white":
        artist.set(markerfacecolor=colour)
