"""The members of a family in one panel of a sweep's picture."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from epidsl.output.plots.paths import member_colour, name_members

_WIDTHS = 0.6, 3.0


def draw_members(
    axes: Axes, members: Sequence[str], draw: Callable[[str, Axes], None], colours_are_free: bool
) -> None:
    """Members differ in colour, or in the width of their lines where colours stand for the sweep's points."""
    if len(members) == 1:
        draw(members[0], axes)
        return
    keys = []
    for index, (name, width) in enumerate(zip(members, np.linspace(*_WIDTHS, len(members)), strict=True)):
        earlier = set(axes.get_children())
        draw(name, axes)
        key = Line2D([], [], color="0.3")
        colour = member_colour(index, len(members))
        for artist in {key, *axes.get_children()} - earlier:
            if colours_are_free:
                _paint(artist, colour)
            elif isinstance(artist, Line2D):
                artist.set(linewidth=width, markersize=artist.get_markersize() * (0.5 + width / 3))
        keys.append(key)
    name_members(axes, keys, members)


def _paint(artist: Artist, colour: object) -> None:
    artist.set(color=colour)
    # A hollow marker means an unstable steady state.
    if isinstance(artist, Line2D) and artist.get_markerfacecolor() != "white":
        artist.set(markerfacecolor=colour)
