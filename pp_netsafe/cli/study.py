"""`pp-netsafe study`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
import pandas as pd

from pp_netsafe.cli.runs import Job
from pp_netsafe.pages import report, tables
from pp_netsafe.study import Finished, Study, promise

_TABLE = {
    "policy": "", "epsilon": "g", "rmse_kw": ".1f", "safety": ".3f", "min_vm_pu": ".4f",
    "max_unbalance_percent": ".2f", "cut_share": ".3f", "true_risk": ".4f", "n_infeasible": "d",
    "pjm_score": ".2f", "pjm_precision": ".2f", "seconds": ".1f",
}  # fmt: skip


def run(study: Study, job: Job) -> None:
    """Do the study and print it. What fails is reported at the end, after all the rest is done."""
    runs = study.plan(job.fail)
    finished, is_new = job.do(runs, report.files(runs))
    if finished:
        if job.out and (is_new or not (job.out / report.PAGE).exists()):
            page = report.render(finished, job.failures, job.command_line, start=study.case.clock)
            report.write(job.out, finished, page)
        click.echo(_json(finished, job.failures) if job.as_json else _table(finished))
        for sentence in [] if job.as_json else promise.sentences(promise.findings(finished)):
            click.echo(sentence)
        if job.out:
            click.echo(f"The report is {job.out / report.PAGE}", err=True)
    job.raise_failures(named=len(study.nets) > 1 or bool(runs))


def _json(finished: list[Finished], failures: list[dict[str, Any]]) -> str:
    runs = [done.summary() | {"warnings": done.warnings} for done in finished]
    cases = {done.run.case_name: done.run.case.assumptions for done in finished}
    findings = [
        {"answer": finding.answer, "sentence": finding.sentence, **asdict(finding)}
        for finding in promise.findings(finished)
    ]
    study = {"runs": runs, "assumptions": cases, "failures": failures}
    judged = {"findings": findings, "accounts": promise.accounts(finished)}
    return json.dumps(study | judged, allow_nan=False)


def _table(finished: list[Finished]) -> str:
    summaries = [done.summary() for done in finished]
    inputs = finished[0].run.inputs
    varying = [key for key in inputs if len({s[key] for s in summaries}) > 1]
    columns = {key: [Path(str(s[key])).name for s in summaries] for key in varying}
    return pd.DataFrame(columns | tables.formatted(finished, _TABLE, "-")).to_string(index=False)
