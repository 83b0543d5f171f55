"""A line on a terminal's stderr that says what a long run is doing."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def terminal_progress(activity: str) -> Iterator[Callable[[str], None] | None]:
    """Gives a function that takes each step's description, or None where nobody is watching."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield None
        return

    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console = Console(file=sys.stderr)  # the stream as it is now: solvers swap it out while they run
    columns = SpinnerColumn("line"), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(
        *columns, console=console, transient=True, redirect_stdout=False, disable=not console.is_interactive
    ) as line:
        # A process that is killed or suspended gets no chance to bring a hidden cursor back.
        console.show_cursor(True)
        task = line.add_task(activity)
        yield lambda step: line.update(task, description=f"{activity}: {step}")
