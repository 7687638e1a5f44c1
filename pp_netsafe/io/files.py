"""Check a user's file and find its encoding, before anything parses it."""

import codecs
import os
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from pp_netsafe.errors import InputError, NetSafeWarning

FilePath = str | os.PathLike[str]

MB = 10**6
MAX_UNPACKED_BYTES = 250 * MB

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as plain .xlsx",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"PAR1": "a Parquet file. Export it as CSV",
    b"SQLite format": "an SQLite database. Export the table as CSV",
    b"%PDF": "a PDF document. Export the data from its source instead",
}


def option(name: str, example: object = "") -> str:
    """Spell an option for both kinds of caller: "step_s=4 (--step-s 4)"."""
    flag = f"--{name.replace('_', '-')} {example}".strip()
    return f"{name}={'' if example == '' else repr(example)} ({flag})"


def warn(message: str) -> None:
    """Tell the user of something that a reader left out or filled in."""
    warnings.warn(message, NetSafeWarning, stacklevel=3)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's refusal to read `path` into an InputError."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from error


def existing_file(path: FilePath, max_bytes: int) -> Path:
    """Return `path` if it names a file that is neither empty nor past `max_bytes`."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"path is {path!r}; it must be the name of a file.")
    file = Path(os.path.expanduser(path))  # noqa: PTH111 (Path.expanduser raises on "~name")
    with reading(file):
        if not file.exists():
            raise InputError(f"{file} does not exist. Check the name and the folder.")
        if not file.is_file():
            what = "a folder" if file.is_dir() else "a pipe or a device"
            raise InputError(f"{file} is {what}. Give the name of a file.")
        size = file.stat().st_size
    if size == 0:
        raise InputError(f"{file} is empty. Export it again.")
    _check_size(f"{file} has", size, max_bytes, "Save the part that you need as a smaller file.")
    return file


def first_bytes(path: Path) -> bytes:
    """Return enough of the file's beginning to tell its kind."""
    with reading(path), path.open("rb") as stream:
        return stream.read(4096)


def is_workbook(path: Path) -> bool:
    """Recognise an .xlsx workbook by its content, and refuse one that unpacks past the limit."""
    if not first_bytes(path).startswith(b"PK\x03\x04"):
        return False
    try:
        with reading(path), zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError) as error:
        raise InputError(f"{path} is a damaged workbook or archive. Save it again.") from error
    if not any(member.filename == "xl/workbook.xml" for member in members):
        raise InputError(f"{path} is an archive, not an .xlsx workbook. Unpack it, or save as CSV.")
    size = sum(member.file_size for member in members)
    remedy = "Save the sheet that you need as CSV."
    _check_size(f"{path} unpacks to", size, MAX_UNPACKED_BYTES, remedy)
    return True


@contextmanager
def workbook_errors(path: Path) -> Iterator[None]:
    """Name the file when openpyxl fails on it, and hide its remarks on styles."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except Exception as error:  # damage surfaces as zip, zlib, XML, key and type errors
            raise InputError(f"{path} is a damaged workbook ({error}). Save it again.") from error


def detect_encoding(path: Path, encoding: str | None = None) -> str | None:
    """Return the encoding of a text file, or None for an unknown legacy code page."""
    # charset-normalizer guesses from few names: it reads "Süd" in cp1252 as Chinese.
    head = first_bytes(path)
    for mark, name in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name
    for mark, what in _NOT_TEXT.items():
        if head.startswith(mark):
            raise InputError(f"{path} is {what}.")
    if encoding is not None:
        return _known_encoding(encoding)
    for name, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if head[high::2].count(0) > 0.4 * len(head) and 0 not in head[low::2]:
            return name
    if sum(byte < 9 or 13 < byte < 26 for byte in head) > max(1, 0.02 * len(head)):
        raise InputError(f"{path} holds binary data, not text. Check that it is the right file.")
    try:
        with reading(path), path.open(encoding="utf-8", newline="") as stream:
            while stream.read(MB):
                pass
    except UnicodeDecodeError:
        return None
    return "utf-8"


@contextmanager
def open_text(path: Path, encoding: str | None) -> Iterator[TextIO]:
    """Open a text file. An unknown encoding is taken as Western European."""
    with reading(path), path.open(encoding=encoding or "cp1252", errors="replace") as stream:
        yield stream


def read_text(path: Path) -> str:
    """Return the whole text, with "\\n" for every kind of line end."""
    with open_text(path, detect_encoding(path)) as stream:
        return stream.read()


def _check_size(subject: str, size: int, limit: int, remedy: str) -> None:
    if size > limit:
        raise InputError(
            f"{subject} {size / MB:,.0f} MB, and the limit is {limit / MB:,.0f} MB. {remedy}"
        )


def _known_encoding(encoding: str) -> str:
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"encoding is {encoding!r}; it must name one, as in {option('encoding', 'cp1251')}."
        ) from error
    return encoding
