"""Progress on standard error: a bar in a terminal or a notebook, and a few plain lines in a log."""

import html
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Protocol

from rich.console import Console
from rich.progress import Progress

SECONDS_BETWEEN_LOG_LINES = 10.0
SECONDS_BETWEEN_NOTEBOOK_UPDATES = 0.3


class Update(Protocol):
    """Takes the amount done so far, a few words to show beside it, and the `total` if that has changed."""

    def __call__(self, done: int, note: str = "", total: int | None = None) -> None: ...


def in_notebook() -> bool:
    """Tell whether output goes to a Jupyter front end."""
    if "IPython" not in sys.modules:
        return False
    shell = sys.modules["IPython"].get_ipython()
    return hasattr(shell, "kernel")


def progress_bar(label: str, total: int | None, show: bool) -> AbstractContextManager[Update]:
    """Return a context whose value takes the amount done so far. With no `total`, only the label is shown."""
    if not show:
        return nullcontext(lambda done, note="", total=None: None)
    if in_notebook():
        return _notebook_bar(label, total)
    if sys.stderr.isatty():
        return _terminal_bar(label, total)
    return _log_lines(label, total)


def _with_note(label: str, note: str) -> str:
    return f"{label} ({note})" if note else label


@contextmanager
def _terminal_bar(label: str, total: int | None) -> Iterator[Update]:
    # By default, rich sends whatever the user prints meanwhile to the bar's own stream.
    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False, redirect_stderr=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done, note="", total=total: bar.update(
            task, completed=done, total=total, description=_with_note(label, note)
        )


@contextmanager
def _log_lines(label: str, total: int | None) -> Iterator[Update]:
    def write_line(done: int, note: str = "", total: int | None = total) -> None:
        line = f"{label}: {done} of {total}" if total else f"{label} ..."
        print(_with_note(line, note), file=sys.stderr, flush=True)

    now_and_then = _at_most_every(SECONDS_BETWEEN_LOG_LINES, write_line)

    def update(done: int, note: str = "", total: int | None = total) -> None:
        # A log keeps the last note, however soon the work ends.
        write = write_line if note and done == total else now_and_then
        write(done, note, total)

    print(f"{label} ...", file=sys.stderr, flush=True)
    yield update


@contextmanager
def _notebook_bar(label: str, total: int | None) -> Iterator[Update]:
    # Rich's own notebook bar needs ipywidgets, and warns without it.
    ipython = sys.modules["IPython.display"]
    first_total = total

    def bar(done: int, note: str, total: int | None) -> object:
        amount = f' value="{done}" max="{total}"' if total else ""
        return ipython.HTML(f"<progress{amount}></progress> {html.escape(_with_note(label, note))}")

    output = ipython.display(bar(0, "", total), display_id=True)

    def redraw(done: int, note: str = "", total: int | None = None) -> None:
        output.update(bar(done, note, total or first_total))

    try:
        yield _at_most_every(SECONDS_BETWEEN_NOTEBOOK_UPDATES, redraw)
    finally:
        output.update(ipython.HTML(""))


def _at_most_every(seconds: float, update: Update) -> Update:
    """Return `update`, made to do nothing until `seconds` have passed since it last acted."""
    last_acted = time.monotonic()

    def throttled(done: int, note: str = "", total: int | None = None) -> None:
        nonlocal last_acted
        now = time.monotonic()
        if now - last_acted > seconds:
            last_acted = now
            update(done, note, total)

    return throttled
