"""Write results so that a reader never sees half a file, and a name never runs as a formula."""

import contextlib
import io
import os
import shutil
import uuid
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from pp_netsafe.errors import InputError
from pp_netsafe.io.files import FilePath

_FORMULA_STARTS = ("=", "+", "-", "@")
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384


def write_table(frame: pd.DataFrame, path: FilePath, *, index: bool = False) -> None:
    """Write `frame` as .csv or .xlsx, by the suffix of `path`.

    Text that a spreadsheet would run as a formula stays text. In CSV, which has no cell
    types, it gets a leading apostrophe.
    """
    suffix = Path(path).suffix.lower()
    if suffix == ".csv":
        # With this line end, the csv module quotes a cell that holds either character of it.
        text = _map_text(frame, _escape_formula).to_csv(index=index, lineterminator="\r\n")
        # Without the byte-order mark, Excel would read names in a legacy code page.
        write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig", "replace"), path)
    elif suffix == ".xlsx":
        write_bytes(_workbook(frame, path, index), path)
    else:
        raise InputError(f"{path} cannot hold a table. End its name with .csv or .xlsx.")


def write_text(text: str, path: FilePath, *, mode: int = 0o666) -> None:
    """Write `text` as UTF-8, all or nothing."""
    write_bytes(text.encode("utf-8", "replace"), path, mode=mode)


def write_bytes(data: bytes, path: FilePath, *, mode: int = 0o666) -> None:
    """Write `data`, all or nothing. The folder must exist. A new file gets at most this `mode`."""
    target = Path(os.path.realpath(path))  # write through a link, rather than replace it
    temporary = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{path} is a folder or a device. Give the name of a file.")
        # The tempfile module would make the result readable by its owner alone.
        with open(temporary, "xb", opener=partial(os.open, mode=mode)) as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. Check that its folder exists "
            "and is writable, and that no other program has the file open."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _escape_formula(text: str) -> str:
    is_risky = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_risky else text


def _map_text(frame: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    """Return a copy with `change` applied to all text: cells, labels and the labels' names."""

    def apply(cell: Any) -> Any:
        return change(cell) if isinstance(cell, str) else cell

    copy = frame.rename(index=apply, columns=apply).rename_axis(index=apply, columns=apply)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            cells = [apply(cell) for cell in frame.iloc[:, position]]
            copy.isetitem(position, pd.Series(cells, dtype=object).to_numpy())
    return copy


def _workbook(frame: pd.DataFrame, path: FilePath, index: bool) -> bytes:
    if len(frame) >= _SHEET_ROWS or frame.shape[1] >= _SHEET_COLUMNS:
        raise InputError(f"{path}: the table is too large for a worksheet. Write it as .csv.")
    printable = _map_text(frame, lambda text: ILLEGAL_CHARACTERS_RE.sub("\ufffd", text))
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
        printable.to_excel(writer, index=index)
        for row in writer.book.active.iter_rows():
            for cell in row:
                if isinstance(cell.value, str) and cell.value.startswith((*_FORMULA_STARTS, "#")):
                    cell.data_type = "s"
                    cell.quotePrefix = True  # stays text even after the cell is edited
    return buffer.getvalue()
