"""A progress bar on standard error."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich import progress as bars
from rich.console import Console

from rectv_core.progress import Progress, Reporter


@contextmanager
def progress_bar() -> Iterator[Reporter]:
    """A live bar on a terminal. A log gets one line for each tenth of the job instead."""
    console = Console(stderr=True)
    columns = bars.BarColumn(), bars.TaskProgressColumn(), "{task.description}"
    tenths_logged = 0
    with bars.Progress(
        *columns, console=console, transient=True, disable=not console.is_interactive
    ) as bar:
        task = bar.add_task("preparing")

        def report(progress: Progress) -> None:
            nonlocal tenths_logged
            bar.update(task, completed=progress.percent, description=_describe(progress))
            if bar.disable and progress.percent // 10 > tenths_logged:
                tenths_logged = int(progress.percent // 10)
                console.out(f"{progress.percent:3.0f}% {_describe(progress)}", highlight=False)

        yield report


def _describe(progress: Progress) -> str:
    words: list[str] = [progress.stage]
    if progress.iteration is not None:
        words.append(f"iteration {progress.iteration} of at most {progress.iterations}")
    if progress.seconds_left is not None:
        words.append(f"{timedelta(seconds=round(progress.seconds_left))} left")
    return ", ".join(words)
