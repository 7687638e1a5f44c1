"""`pp-netsafe paper`."""

import json

import click

from pp_netsafe.cli.runs import Job
from pp_netsafe.errors import InputError
from pp_netsafe.pages import paper_page
from pp_netsafe.study import paper


def run(asked: paper.Paper, job: Job) -> None:
    """Do the paper's runs, print its Table I, and write the page with its figures."""
    if job.out is None:
        raise InputError("The paper's figures need a folder. Add --out DIR.")
    finished, is_new = job.do(asked.plan(), paper_page.FILES)
    job.raise_failures()  # a row with fewer runs than the others would not compare with them
    rows = paper.table(finished)
    note = paper_page.what_was_run(asked, rows)
    if job.as_json:
        figures = [paper_page.figures(row) for row in rows]
        click.echo(json.dumps({"table": figures, "what_was_run": note}, allow_nan=False))
    else:
        click.echo(f"Table I. Tracking and safety of each algorithm\n{_table(rows)}\n{note}")
    if is_new or not all((job.out / name).exists() for name in paper_page.FILES):
        paper_page.write(job.out, asked, rows, job.command_line)
    click.echo(f"The page is {job.out / paper_page.PAGE}", err=True)


def _table(rows: list[paper.Row]) -> str:
    lines = [paper_page.HEADERS, *map(paper_page.cells, rows)]
    first, *widths = (max(map(len, column)) + 2 for column in zip(*lines, strict=True))
    return "\n".join(
        (name.ljust(first) + "".join(map(str.rjust, figures, widths))).rstrip()
        for name, *figures in lines
    )
