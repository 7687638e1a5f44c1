"""Give the engine those commands of a script that describe a circuit, and no others.

A script can run programs, load libraries and write files. So the engine never opens one. Each
command is split here, checked against what is known to be harmless, and written out again with
full names, so that the engine cannot read more into it than was checked.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from pp_netsafe.errors import InputError, UnsupportedElementError
from pp_netsafe.io.opendss import words as text
from pp_netsafe.io.opendss.engine import Engine, new_context
from pp_netsafe.io.opendss.words import Word, completed

_MOST_FILES = 20_000
_PASSED_ON = frozenset((
    "select", "enable", "disable", "open", "close", "clear", "calcvoltagebases", "setkvbase",
    "buildy", "init", "allocateloads", "makebuslist", "reprocessbuses", "setbusxy",
    "setloadandgenkv", "reconductor", "remove",
))  # fmt: skip
# These change the circuit in ways that are not followed. The rest only report, or steer a run.
_REFUSED = frozenset(("makeposseq", "reduce", "estimate", "capacity", "newactor", "clone"))
_OPTIONS = frozenset((
    "type", "element", "class", "object", "terminal", "bus", "frequency", "basefrequency",
    "defaultbasefrequency", "voltagebases", "loadmult", "genmult", "allocationfactors", "cfactors",
    "numallociterations", "controlmode", "maxcontroliter", "maxiterations", "miniterations",
    "tolerance", "algorithm", "earthmodel", "longlinecorrection", "allowduplicates", "cktmodel",
    "%normal",
))  # fmt: skip
_LIBRARIES = ("usermodel", "shaftmodel", "dynadll")
_WRITING = ("debugtrace", "memorymapping")
_FILES = ("csvfile", "sngfile", "dblfile", "pqcsvfile")
# The action of these classes saves a file, unless it normalises a shape.
_SAVING = ("loadshape", "tshape", "priceshape", "monitor", "energymeter")


class Script:
    """Runs a master file in an engine, and keeps what it left out."""

    def __init__(self, engine: Engine) -> None:
        self.left_out: dict[str, None] = {}  # in order, and without repeats
        self.states_bases = False
        self._engine, self._variables = engine, dict[str, str]()
        self._open: list[Path] = []
        self._folder, self._n_files = Path(), 0
        executive = engine.dss.Executive
        self._commands = [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]
        self._options = [executive.Option(k + 1).lower() for k in range(executive.NumOptions())]

    def run(self, file: Path) -> None:
        """Run a file. Those that it names are looked for from its own folder."""
        self._n_files += 1
        if file.resolve() in self._open or len(self._open) > 50 or self._n_files > _MOST_FILES:
            raise InputError(f"the redirects to {file.name} do not end. Remove one of them.")
        self._open.append(file.resolve())
        self._folder = file.absolute().parent
        for number, words in text.commands(file):
            try:
                self._command([self._filled_in(word) for word in words])
            except InputError as error:
                if not getattr(error, "is_placed", False):
                    error.args, error.is_placed = (f"{file}, line {number}: {error}",), True  # type: ignore[attr-defined]
                raise
        self._open.pop()

    def _filled_in(self, word: Word) -> Word:
        """Put in a variable's value, which the engine would otherwise do unseen."""
        if not word.value.startswith("@"):
            return word
        name, rest = re.findall(r"([^.^]*)(.*)", word.value)[0]
        if name.lower() not in self._variables:
            return word
        value = self._variables[name.lower()]
        return Word(word.name, _quoted(Word("", value).value + rest) if rest else value)

    def _command(self, words: list[Word]) -> None:
        first, rest = words[0], words[1:]
        if first.name:  # such as Line.a.length=2
            target, _, name = first.name.rpartition(".")
            rest = [Word(name, first.text), *rest]
            first, rest = (
                Word("", "edit" if target else "~"),
                [Word("", target)] * bool(target) + rest,
            )
        command = completed(first.value.lower(), self._commands)
        if command is None:
            raise InputError(f"{first.value[:40]!r} is not a command of OpenDSS. Correct it.")
        if command in _REFUSED:
            raise UnsupportedElementError(
                f"the command {command} is not followed. Remove it, or run it in OpenDSS and read "
                "what Save Circuit writes."
            )
        if command in ("new", "edit", "batchedit", "more", "m", "~"):
            self._edit(command, rest)
        elif command in ("redirect", "compile"):
            folder, name = self._folder, rest[0].value if rest else ""
            self.run(text.find_file(folder, name, ("", ".dss")))
            self._folder = folder if command == "redirect" else self._folder
        elif command in ("set", "solve"):
            self._set(rest)
            if command == "solve":
                self._engine.solve()
        elif command == "cd":
            self._change_folder(rest[0].value if rest else "")
        elif command == "var":
            self._variables |= {word.name: word.text for word in rest if word.name}
        elif command in ("buscoords", "latlongcoords"):
            self._coordinates(command, rest[0].value if rest else "")
        elif command in _PASSED_ON or command == "clearall":
            self.states_bases |= command == "setkvbase"
            self._send(command.replace("clearall", "clear"), rest)
        else:
            self.left_out[command] = None

    def _send(self, command: str, words: list[Word]) -> None:
        for word in words:
            if not re.fullmatch(r"[\w%.@-]*", word.name) or word.value.startswith("@"):
                raise InputError(f"{str(word)[:40]!r} is not understood. Correct it.")
        self._engine.command(" ".join([command, *map(str, words)]))

    def _change_folder(self, name: str) -> None:
        found = text.find(self._folder, name)
        if found and found.is_dir():
            self._folder = found

    def _coordinates(self, command: str, name: str) -> None:
        try:
            self._send(command, [Word("", _quoted(text.find_file(self._folder, name)))])
        except InputError:  # they serve only the map
            self.left_out[f"{command} {name} (it cannot be read)"] = None

    def _set(self, words: list[Word]) -> None:
        for word in _named(words, self._options):
            if word.name in _OPTIONS:
                self.states_bases |= word.name == "voltagebases"
                self._send("set", [word])
            elif word.name == "datapath":
                self._change_folder(word.value)
            elif word.name not in self._options:
                raise InputError(f"{word.name or word.value!r} is not an option of OpenDSS.")
            elif not (word.name == "mode" and word.value.lower().startswith("s")):
                self.left_out[f"set {word.name}"] = None

    def _edit(self, command: str, words: list[Word]) -> None:
        target: list[Word] = []
        if command in ("new", "edit", "batchedit"):
            name, words = words[0].value if words else "", words[1:]
            if "." not in name:
                name = f"{self._engine.active_class()}.{name}"
            kind, target = name.split(".")[0].lower(), [Word("", _quoted(name))]
        else:
            kind, command = self._engine.active_class(), "~"
        names = _properties().get("vsource" if kind == "circuit" else kind)
        if names is None:
            raise InputError(f"{kind!r} is not a class of OpenDSS. Correct it.")
        kept = (self._harmless(kind, word) for word in _named(words, names))
        self._send(command, target + [word for word in kept if word])

    def _harmless(self, kind: str, word: Word) -> Word | None:
        """Return a property as the engine may have it, or None if it only writes a file."""
        name, value = word.name, word.value.strip()
        if not name:
            raise InputError(f"{value[:40]!r} belongs to no property of a {kind}. Name it.")
        if name in _LIBRARIES and value.lower() not in ("", "none"):
            raise UnsupportedElementError(
                f"{name} of a {kind} would load a program library, which is not done. Remove it."
            )
        saves = name == "action" and kind in _SAVING and not value.lower().startswith("n")
        if name in _LIBRARIES or name in _WRITING or saves:
            return None
        if name in _FILES:
            return Word(name, _quoted(text.find_file(self._folder, value)))
        if "=" in value and completed((inner := text.split(value))[0].name, ("file", *_FILES)):
            path = _quoted(text.find_file(self._folder, inner[0].value))
            return Word(name, _quoted(" ".join(map(str, [Word(inner[0].name, path), *inner[1:]]))))
        return word


def _named(words: list[Word], names: list[str]) -> Iterator[Word]:
    """Give each word its full name. One without a name is for the property after the last."""
    place = -1
    for word in words:
        name = completed(word.name, names) if word.name else next(iter(names[place + 1 :]), None)
        place = names.index(name) if name else len(names)
        if word.value or word.name:
            yield Word(name or word.name, word.text)


def _quoted(value: object) -> str:
    for opener, closer in ('""', "''", "[]", "()", "{}"):
        if closer not in str(value):
            return f"{opener}{value}{closer}"
    raise InputError(f"{value} has every kind of quote and bracket. Rename it.")


@cache
def _properties() -> dict[str, list[str]]:
    """Return the properties of each class in order, which only an object of it can tell."""
    dss, found = new_context(), {}
    dss.Text.Command("new circuit.scratch")
    for kind in dss.Basic.Classes():
        with suppress(dss.DSSException):  # it is made, even if it lacks what it needs
            dss.Text.Command(f"new {kind}.scratch")
        if dss.ActiveClass.ActiveClassName() == kind:
            found[kind.lower()] = [name.lower() for name in dss.Element.AllPropertyNames()]
    return found
