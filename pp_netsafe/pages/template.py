"""Fills a page's template. Each extends `base.html`, and all values are escaped as text."""

import base64
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2

from pp_netsafe import __version__
from pp_netsafe.study import Finished

_PAGES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__, ""), autoescape=True, undefined=jinja2.StrictUndefined
)
_PAGES.filters |= {
    "file_name": lambda path: Path(path).name,
    "png_url": lambda data: f"data:image/png;base64,{base64.b64encode(data).decode()}",
    "glued": lambda words: re.sub(r"(?<=\d) (?=%|MW)", "\u00a0", words),
}


def fill(template: str, command_line: str, runs: Sequence[Finished] = (), /, **values: Any) -> str:
    """Return a page that ends with the command that repeats it, and the versions that made `runs`.

    The template also gets the runs' `warnings`.
    """
    versions = (", ".join(map(" ".join, done.versions.items())) for done in runs)
    return _PAGES.get_template(template).render(
        values,
        command_line=command_line,
        versions=list(dict.fromkeys(versions)) or [f"pp-netsafe {__version__}"],
        warnings=list(dict.fromkeys(words for done in runs for words in done.warnings)),
    )
