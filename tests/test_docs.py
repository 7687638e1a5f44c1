import re
from pathlib import Path
from pkgutil import resolve_name

import nbformat
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient

import pp_netsafe as ns
from pp_netsafe.cli.program import main
from pp_netsafe.simulation import SimulationResult

ROOT = Path(__file__).parents[1]
PAGES = {
    page: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page, text in PAGES.items() if "```python" in text],
    ids=lambda page: page.name,
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    for block in re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL):
        exec(compile(block, str(page), "exec"), names)
    pyplot.close("all")
    assert names["ns"] is ns


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.name)
def test_a_tutorial_runs_and_plots(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_every_public_name_is_documented():
    entries = re.findall(r"^::: (?:pp_netsafe\.)?(\S+)$", PAGES[ROOT / "docs" / "api.md"], re.M)
    documented = {entry.split(".")[-1]: resolve_name(f"pp_netsafe.{entry}") for entry in entries}
    public = {name: getattr(ns, name) for name in ns.__all__}
    for name, value in (public | {"SimulationResult": SimulationResult}).items():
        assert documented[name] is value
        assert value.__doc__


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_source_path_on_a_page_exists(page):
    files = re.findall(r"(?<![\w./-])[\w./-]+\.(?:py|cfg|toml|yml|ipynb)\b", PAGES[page])
    others = re.findall(r"`((?:\.ci|docs|tests)/[\w./]+|\w[\w/]*/)`", PAGES[page])
    missing = [
        path
        for path in files + others
        if not (ROOT / path).exists() and not (ROOT / "pp_netsafe" / path).exists()
    ]
    assert missing == []


def test_a_name_is_in_the_file_that_the_manual_gives():
    places = re.findall(r"`([\w.]+)`\s+in\s+`([\w/]+\.py)`", "\n".join(PAGES.values()))
    assert places
    for name, path in places:
        module = path.removesuffix(".py").replace("/", ".")
        resolve_name(f"pp_netsafe.{module}:{name}")


def test_every_flag_in_the_manual_exists():
    flags = {
        flag
        for command in [*main.commands.values(), *main.commands["client"].commands.values()]
        for option in command.params
        for flag in option.opts + option.secondary_opts
    }
    guides = ("capacity", "envelopes", "loads", "parties", "replay", "sensors", "studies")
    for name in ("index", "cli", "files", "service", "http", "record", *guides):
        assert set(
            re.findall(r"(?<![\w-])--[a-z][a-z-]+", PAGES[ROOT / "docs" / f"{name}.md"])
        ) <= flags | {"--help"}
