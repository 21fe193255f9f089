"""This module draws the progress bar that every long computation uses."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lifehistory_ts.warning_control import silenced_library

_PATIENCE_SECONDS = 1.0


def _someone_is_watching() -> bool:
    """Return whether the program runs on a terminal or in a notebook."""
    # sys.stderr can be None, or a stand-in without this method.
    on_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    return bool(on_terminal) or "ipykernel" in sys.modules


def _advance_no_bar(steps: int) -> None:
    """Do nothing, since no bar is shown."""


@contextmanager
def progress_bar(
    label: str, total: int | None, progress: bool | None
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar by so many steps, out of `total` if that is known.

    `progress` says whether the bar is shown. With None it appears on a terminal or in a notebook,
    once the work has taken a second.
    """
    if progress is None:
        is_shown = _someone_is_watching()
        delay = _PATIENCE_SECONDS
    else:
        is_shown = progress
        delay = 0  # a bar that was asked for appears at once
    if not is_shown:
        yield _advance_no_bar
        return
    # In a notebook without ipywidgets, importing tqdm.auto warns that it will draw a bar of text.
    # The import is made here so that `silenced_library` can ignore tqdm's warnings meanwhile.
    with silenced_library("tqdm"):
        from tqdm.auto import tqdm
    # With leave=False the bar is erased when the work is done.
    with tqdm(desc=label, total=total, delay=delay, leave=False) as bar:
        yield bar.update
