"""Progress on standard error: a bar in a terminal or a notebook, and a few plain lines in a log."""

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def in_notebook() -> bool:
    """Tell whether output goes to a Jupyter front end."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


@contextmanager
def progress_bar(label: str, total: int | None, show: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the amount done so far. With no `total`, only the label is shown."""
    if not show:
        yield lambda done: None
    elif in_notebook():
        with _notebook_bar(label, total) as update:
            yield update
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(label, total=total)
            yield lambda done: bar.update(task, completed=done)
    else:
        print(f"{label} ...", file=sys.stderr, flush=True)
        yield _at_most_every(
            10,
            lambda done: print(f"{label}: {done} of {total}" if total else f"{label} ...", file=sys.stderr, flush=True),
        )


def _at_most_every(seconds: float, action: Callable[[int], None]) -> Callable[[int], None]:
    last = time.monotonic()

    def throttled(done: int) -> None:
        nonlocal last
        if time.monotonic() - last > seconds:
            last = time.monotonic()
            action(done)

    return throttled


@contextmanager
def _notebook_bar(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    # Rich's own notebook bar needs ipywidgets, and warns without it.
    display = sys.modules["IPython.display"]

    def bar(done: int) -> object:
        amount = f' value="{done}" max="{total}"' if total else ""
        return display.HTML(f"<progress{amount}></progress> {html.escape(label)}")

    handle = display.display(bar(0), display_id=True)
    try:
        yield _at_most_every(0.3, lambda done: handle.update(bar(done)))
    finally:
        handle.update(display.HTML(""))
