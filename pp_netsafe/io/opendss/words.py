"""Split an OpenDSS script into commands, and find the files that it names."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from pp_netsafe.errors import InputError
from pp_netsafe.io import files

MAX_BYTES = 250 * files.MB
_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
# A value in quotes or brackets, which do not nest and may run to the line's end; or a bare word.
_VALUE = "|".join(f"\\{a}[^\\{b}]*\\{b}?" for a, b in _CLOSERS.items()) + r"|(?:[^\s,=!/]|/(?!/))+"
_WORD = re.compile(rf"\s*(?:(!|//|$)|({_VALUE})?\s*(?:(=)\s*({_VALUE})?\s*)?,?)")
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f\ufeff]")


class Word(NamedTuple):
    """One parameter of a command. `name` is in lower case, and empty if it goes by position."""

    name: str
    text: str  # as written, with its quotes or brackets

    @property
    def value(self) -> str:
        """The text without its quotes or brackets."""
        return _bare(self.text)

    def __str__(self) -> str:
        closer = _CLOSERS.get(self.text[:1], "")
        text = self.text[:1] + self.value + closer if closer else self.text or '""'
        return f"{self.name}={text}" if self.name else text


def _bare(text: str) -> str:
    return text[1:].removesuffix(_CLOSERS[text[0]]) if text[:1] in _CLOSERS else text


def split(line: str) -> list[Word]:
    """Return the parameters of a line, without its comment."""
    words = []
    for match in _WORD.finditer(line):
        end, first, equals, second = match.groups("")
        if end or match.group(1) is not None:
            break
        words.append(Word(_bare(first).lower(), second) if equals else Word("", first))
    return words


def commands(file: Path) -> Iterator[tuple[int, list[Word]]]:
    """Yield the number and the parameters of each line that has a command."""
    in_comment = False
    for number, raw in enumerate(files.read_text(file).split("\n"), 1):
        line = _CONTROL_CHARACTERS.sub(" ", raw).strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif words := split(re.sub(r"^~", "~ ", line)):
            yield number, words


def completed(name: str, names: Sequence[str]) -> str | None:
    """Return the one of `names` that OpenDSS takes `name` for: itself, or the first so begun."""
    if name in names:
        return name
    return next((full for full in names if name and full.startswith(name)), None)


def find(folder: Path, name: str) -> Path | None:
    """Return what a script means by `name`, which may be written as for Windows."""
    name = name.strip().replace("\\", "/")
    if name.startswith("//"):  # to look would call on another machine
        raise InputError(f"{name} is on a network share. Copy it beside the script.")
    path = folder
    try:
        for part in Path(name).parts:
            exact = path / part
            if not exact.exists():
                alike = sorted(one for one in path.iterdir() if one.name.lower() == part.lower())
                if len(alike) != 1:
                    return None
                exact = alike[0]
            path = exact
    except OSError:
        return None
    return path


def find_file(folder: Path, name: str, suffixes: Sequence[str] = ("",)) -> Path:
    """Return the file that a script means by `name`, or raise."""
    for suffix in suffixes:
        if name.strip() and (path := find(folder, name + suffix)):
            is_empty = path.is_file() and not path.stat().st_size
            return path if is_empty else files.existing_file(path, MAX_BYTES)
    raise InputError(
        f"the file {name!r} is not in {folder}. Put it there, or give its path from that folder."
    )
