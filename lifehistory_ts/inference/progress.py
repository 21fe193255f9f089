"""The one progress bar."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_PATIENCE_SECONDS = 1.0


def _someone_is_watching() -> bool:
    on_terminal = getattr(sys.stderr, "isatty", lambda: False)()
    return bool(on_terminal) or "ipykernel" in sys.modules


@contextmanager
def progress_bar(
    label: str, total: int | None, progress: bool | None
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar by so many steps.

    With ``progress=None`` the bar appears on a terminal or in a notebook, once the work has
    taken a second.
    """
    if not (_someone_is_watching() if progress is None else progress):
        yield lambda steps: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets tqdm warns, then draws text
        from tqdm.auto import tqdm
    delay = _PATIENCE_SECONDS if progress is None else 0
    with tqdm(desc=label, total=total, delay=delay, leave=False) as bar:
        yield bar.update
