"""Keeping the warnings that a piece of work gives, for its record and its page."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pp_netsafe.errors import NetSafeWarning


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """Yield a list that collects our warnings. They are shown all the same."""
    said: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
            said.extend([str(message)] * (category is NetSafeWarning))
            show(message, category, *where, **more)  # at once, not after a long run

        warnings.showwarning = note
        warnings.simplefilter("always", NetSafeWarning)
        yield said
