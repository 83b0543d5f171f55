"""`replicate`: every run that the papers' figures need, once each and on all cores."""

import os
import pickle
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from epidsl.api.arguments import OPTIMIZERS, checked_time_limit
from epidsl.interrupts import keeping_interrupts
from epidsl.model.diagnostics import Diagnostic
from epidsl.output.errors import ARGUMENTS, bad_argument, require_choice
from epidsl.output.files import PathLike
from epidsl.output.text.progress import terminal_progress
from epidsl.replication.formulas import NoValue, terms_in
from epidsl.replication.papers import Paper, Table, bundled_papers, read_paper
from epidsl.replication.reading import Reader, Readings, Task
from epidsl.replication.results import Figure, Replication, judged
from epidsl.replication.runs import with_options
from epidsl.studies.sweeps.runs import Runs
from epidsl.studies.sweeps.workers import run_locally, usable_cores

_MOST_WORKERS = 8  # each may need half a gigabyte


@keeping_interrupts
def replicate(
    paper: str | None = None,
    *,
    output: PathLike | None = None,
    optimizer: str = "auto",
    time_limit: float | None = None,
) -> Replication:
    """Find the figures of a bundled paper again, or those of all, beside the published and recomputed ones.

    With `output`, the papers' main figures are drawn into that folder, which is made if need be. A figure
    that is missed does not raise, so read the result's `status`. The other keywords go to each run.
    """
    require_choice("optimizer", optimizer, OPTIMIZERS)
    time_limit = checked_time_limit(time_limit)
    folders = bundled_papers()
    if paper is not None:
        require_choice("paper", paper, list(folders))
    papers = [read_paper(folder) for name, folder in folders.items() if paper in (None, name)]
    files = {} if output is None else _picture_files(papers, output)
    tasks = [task for chosen in papers for task in tasks_of(chosen, output is not None)]
    readings = _carry_out(
        [replace(task, run=with_options(task.run, optimizer, time_limit)) for task in tasks]
    )
    figures = [figure for chosen in papers for figure in figures_of(chosen, readings[chosen.folder])]

    drawn, warnings = [], []
    for path, (chosen, picture) in files.items():
        from epidsl.replication.pictures import draw

        try:
            draw(picture, readings[chosen.folder], path)
            drawn.append(path)
        except NoValue as reason:
            warnings.append(Diagnostic(f"'{path}' was not written: {reason}", ARGUMENTS, severity="warning"))
    return Replication(papers, figures, drawn, warnings)


def tasks_of(paper: Paper, with_pictures: bool) -> Iterator[Task]:
    """A run that only pictures show is left out without them."""
    terms = dict.fromkeys(term for target in paper.targets for term in terms_in(target.formula))
    pictures = paper.pictures.values() if with_pictures else ()
    mapped = {picture.get("map") for picture in pictures}
    drawn = {
        source.partition("[")[0]
        for picture in pictures
        for panel in picture.get("panels", ())
        for source in {**picture, **panel}["lines"].values()
    }
    for name, run in paper.runs.items():
        own = tuple(term for term in terms if term.run == name)
        if own or name in drawn or name in mapped:
            yield Task(
                folder=paper.folder,
                name=name,
                run=run,
                terms=own,
                keeps_paths=name in drawn,
                draws_map=name in mapped,
            )


def figures_of(paper: Paper, readings: Mapping[str, Readings]) -> list[Figure]:
    values = {term: value for run in readings.values() for term, value in run.values.items()}
    problems = {term: problem for run in readings.values() for term, problem in run.problems.items()}
    return [judged(paper.name, target, values, problems) for target in paper.targets]


def _carry_out(tasks: Sequence[Task]) -> dict[Path, dict[str, Readings]]:
    """By the paper's folder and the run's name."""
    readings: dict[Path, dict[str, Readings]] = {task.folder: {} for task in tasks}
    count = min(usable_cores(), _MOST_WORKERS, len(tasks))
    finished = run_locally(pickle.dumps(Reader()), Runs(tasks), count)
    with terminal_progress("Replicating") as progress, closing(finished):
        for done, (task, result) in enumerate(finished, start=1):
            if not isinstance(result, Readings):  # the process died
                result = Readings.lost(task, result.rows[0].reason)
            readings[task.folder][task.name] = result
            if progress:
                progress(f"{done} of {len(tasks)} runs")
    return readings


def _picture_files(papers: Sequence[Paper], output: PathLike) -> dict[Path, tuple[Paper, Table]]:
    """What cannot be written is refused now, rather than after minutes of work."""
    folder = _writable_folder(output)
    files = {
        folder / f"{paper.name}_{name}.png": (paper, picture)
        for paper in papers
        for name, picture in paper.pictures.items()
    }
    for path in files:
        if path.is_dir() or (path.exists() and not os.access(path, os.W_OK)):
            raise bad_argument(f"cannot write '{path}': it is {'a folder' if path.is_dir() else 'read-only'}")
    return files


def _writable_folder(output: PathLike) -> Path:
    if not (isinstance(output, str | os.PathLike) and os.fspath(output)):
        raise bad_argument(f"output must name a folder, not {output!r}")
    folder = Path(os.path.expanduser(output))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise bad_argument(f"cannot draw into '{folder}': it is a file", "name a folder") from None
    except OSError as error:
        reason = (error.strerror or str(error)).lower()
        raise bad_argument(f"cannot make the folder '{folder}': {reason}") from None
    if not os.access(folder, os.W_OK):
        raise bad_argument(f"cannot draw into '{folder}': it is read-only")
    return folder
