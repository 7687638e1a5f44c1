"""The errors and the warning that the package raises on purpose."""

from collections.abc import Iterable


class NetSafeError(Exception):
    """Root of every error that the package raises on purpose."""


class InputError(NetSafeError, ValueError):
    """An option, table or file cannot be used. The message names it and the remedy."""


class UnsupportedElementError(InputError):
    """The net holds something that the sweep does not model.

    `elements` maps each table's name to the offending indices.
    """

    def __init__(self, message: str, elements: dict[str, list[int]] | None = None) -> None:
        super().__init__(message)
        self.elements = elements or {}


class NetSafeWarning(UserWarning):
    """The work goes on, but something that the promise rests on may not hold."""


def listed(items: Iterable[object], most: int = 6) -> str:
    """Return "0, 3 and 7", cut short after `most` items."""
    words = [str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most} more"
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def rows(table: str, index: Iterable[object]) -> str:
    """Return "net.line row 3" or "net.line rows 0 and 3"."""
    items = list(index)
    return f"net.{table} row{'s' if len(items) > 1 else ''} {listed(items)}"
