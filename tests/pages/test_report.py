import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import chain
from matplotlib.figure import Figure

import pp_netsafe as ns
from pp_netsafe.pages import pictures, report, wording
from pp_netsafe.study import CaseOptions, Finished, RunOptions, Study, outcome

NAME = "<i>Mill_Lane_" + "long" * 20
# Chromium's window cannot be as narrow as a phone, and a frame can.
MEASURE = """<!DOCTYPE html><meta charset="utf-8">{frames}<script>
onload = () => {{
  const spilled = [...document.querySelectorAll("iframe")].map(frame => {{
    const page = frame.contentDocument, width = page.documentElement.clientWidth;
    const spills = part => part.getBoundingClientRect().right > width + 0.5
      || part.scrollWidth > part.clientWidth + 1;
    const parts = [...page.querySelectorAll("html, body *")];
    return [frame.contentWindow.innerWidth, page.querySelectorAll("table").length,
            parts.filter(spills).map(part => part.outerHTML.slice(0, 80))];
  }});
  document.body.textContent = JSON.stringify(spilled);
}};</script>"""


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Ten steps without the bound and with it, on a line with an awkwardly named end."""
    net, file = chain(load_mw=0.5), tmp_path_factory.mktemp("net") / f"{'street' * 12}.json"
    net.bus.name = ["Substation", NAME]
    ns.create_tcl_fleet(net, 1, 50)
    pp.to_json(net, file)
    case = CaseOptions(load_level=1.0, max_vm="off")
    study = Study((str(file),), epsilons=(0.05,), case=case, run=RunOptions(1 / 6, 60))
    planned = study.plan(lambda _, error: pytest.fail(str(error)))
    return [Finished(run, *run.simulate(), {}) for run in planned]


def changed(done, delivered=1.0, **columns):
    """The run, had it delivered that share of each request and had these columns of steps."""
    steps, baseline = done.result.steps, done.result.baseline_mw
    p_mw = baseline + delivered * (steps.reference_mw - baseline)
    return replace(done, result=replace(done.result, steps=steps.assign(p_mw=p_mw, **columns)))


def sagging(done):
    """The run, had its last bus fallen to 0.93 pu in the third step and 0.94 pu in the fourth."""
    past = np.array([0, 0, 0.02, 0.01] + [0] * 6)
    done = changed(done, safe=past == 0, violation_pu=past)
    elements = done.result.elements.copy()
    elements.loc[("bus", 1), ["lowest", "n_violations"]] = 0.93, 2
    return replace(done, result=replace(done.result, elements=elements))


@pytest.fixture(scope="module")
def page(runs):
    """A replay's page with five policies, so that it has every kind of table."""
    tracking, bounded = runs
    case = replace(bounded.run.case, meter_interval_s=900.0)
    finished = [sagging(tracking)]
    for epsilon in (0.05, 0.02, 0.01, 0.001):
        inputs = bounded.run.inputs | {"day": "2024-06-10"}
        run = replace(bounded.run, epsilon=epsilon, case=case, inputs=inputs)
        result = replace(sagging(bounded).result, epsilon=epsilon)
        finished.append(Finished(run, result, [NAME], {}))
    blank = pictures.png(lambda ax: ax.set_axis_off())  # wider than a phone, and quick to draw
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pictures, "png", lambda *_, **__: blank)
        return report.render(finished, [], f"pp-netsafe study --net {NAME}", start="18:00")


def test_the_finding_gives_the_offer_the_delivery_and_the_violations(runs):
    offer = 0.4 * runs[0].result.baseline_mw
    assert wording.findings([sagging(runs[0]), changed(runs[1], 0.75)]) == [
        f"The devices offered {offer:.4f} MW: without the bound, they delivered {offer:.4f} MW and "
        "a limit was broken 20 % of the time, by up to 2 % of nominal voltage; with the bound at "
        f"5 % risk, they delivered {0.75 * offer:.4f} MW and no checked limit was broken."
    ]


@pytest.mark.parametrize(("response", "share"), [(0, 0), (-1, 0), (0.5, 0.5), (1.25, 0.75)])
def test_neither_overshoot_nor_the_wrong_direction_counts_as_delivery(runs, response, share):
    found = outcome([changed(runs[0], response)])
    assert found.delivered_mw == pytest.approx(share * found.offered_mw, abs=1e-9)


def test_following_the_weather_is_not_delivery(runs):
    ambient_c, net = pd.Series([28.0, 36.0], [0.0, 540.0]), runs[0].run.case.net
    baseline = np.array([ns.baseline_mw(net, ambient_c=c) for c in np.linspace(28, 36, 10)])
    steps = runs[0].result.steps.assign(reference_mw=1.05 * baseline, p_mw=baseline)
    run = replace(runs[0].run, case=replace(runs[0].run.case, ambient_c=ambient_c))
    found = outcome([Finished(run, replace(runs[0].result, steps=steps), [], {})])
    assert found.delivered_mw < 0.01 * found.offered_mw


def test_the_finding_speaks_only_of_the_policies_that_were_run(runs):
    assert "with the bound" not in wording.findings(runs[:1])[0]
    assert "without" not in wording.findings(runs[1:])[0]
    central = replace(runs[0], result=replace(runs[0].result, policy="opf"))
    assert "under central control" in wording.findings([central])[0]
    assert wording.verdict([central])[0] == "none"


def test_each_net_has_its_own_finding_and_the_least_safe_comes_first(runs):
    other = replace(sagging(runs[1]), run=replace(runs[1].run, inputs={"net": "weak.json"}))
    first, second = wording.findings([runs[1], other])
    assert first.startswith("On weak.json, ")
    assert "no checked limit" in second


def test_a_flow_without_a_solution_counts_as_broken_and_has_no_depth(runs):
    done = changed(runs[0], safe=False, violation_pu=np.nan, overload_percent=np.nan)
    (sentence,) = wording.findings([done])
    assert "broken 100 % of the time (this counts 10 of 10 steps in which the power" in sentence
    assert "first had no solution 0:00:00 into the run" in wording.worst_moments(done, None)
    elements = done.result.elements.assign(lowest=np.nan, highest=np.nan)
    ax = ns.plots.feeder(done.run.case.net, replace(done.result, elements=elements), axes())
    assert [text.get_text() for text in ax.texts] == ["Source: bus “Substation”"]


def test_a_rare_violation_does_not_read_as_none():
    assert [wording.figure(x) for x in (0, 0.0173, 2, 12.54)] == ["0", "0.017", "2", "12.5"]


def test_only_the_limits_that_were_checked_are_claimed(runs):
    assert wording.limits(runs[0]) == (
        [
            "voltage of at least 95 % of nominal (2 of 2 buses)",
            "loading of at most 100 % of the rating (1 of 1 lines)",
        ],
        ["high voltage", "unbalance between the phases"],
    )


def axes():
    return Figure().subplots()


def test_the_map_labels_the_source_and_the_weakest_bus(runs):
    net = pp.pandapowerNet(runs[0].run.case.net)
    net["bus"] = net.bus.assign(name=["$x^$", "変電所"])  # no formula, and not in the font
    ax = ns.plots.feeder(net, runs[0].result, axes())
    labels = {text.get_text(): text.xy[0] for text in ax.texts}
    assert labels == {"Source: bus “$x^$”": 0, "Weakest: bus 1": 1}
    ax.figure.draw_without_rendering()


@pytest.mark.parametrize(
    ("start_s", "labels"),
    [(None, ["0:00", "0:30", "1:00"]), (23.25 * 3600, ["23:30", "00:00", "00:30"])],
)
def test_the_time_axis_shows_the_clock_only_if_there_is_one(start_s, labels):
    (ax := axes()).set_xlim(0, 120)
    pictures.clock_axis(ax, start_s)
    assert [label.get_text() for label in ax.get_xticklabels()][:3] == labels


def test_the_page_opens_with_the_finding_and_explains_its_terms(page):
    assert re.search(r"<h1>The devices offered [\d.]+\sMW: without the bound", page)
    assert "promise would" in page.split("</header>")[0]
    words = re.sub(r'base64,[^"]*', "", page).replace("\u00a0", " ")
    for term in ("reference", "command"):
        assert words.index(term) == words.index(f"<dfn>{term}") + len("<dfn>")
    assert "root mean square" in words[words.index("RMSE") :][:300]
    assert "A mark from 0 to 1" in words[words.index("score") :][:300]
    assert f"bus “{html.escape(NAME)}” fell to 93.00 % of nominal voltage at 18:02:00" in words
    assert "<i>" not in words


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")
def test_nothing_runs_off_the_screen_of_a_phone_or_a_desktop(page, tmp_path):
    widths, file = (390, 700, 1280), tmp_path / "measure.html"
    frames = (f'<iframe width="{width}" srcdoc="{html.escape(page)}"></iframe>' for width in widths)
    file.write_text(MEASURE.format(frames="".join(frames)), encoding="utf-8")
    flags = [
        "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
        "--disable-background-networking", "--disable-component-update", "--dump-dom",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]  # fmt: skip
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # as root, it does not start otherwise
    shown = subprocess.run(
        ["chromium", *flags, file.as_uri()], capture_output=True, check=True, timeout=120
    )
    measured = json.loads(re.search(r"<body>(.*)</body>", shown.stdout.decode(), re.DOTALL)[1])
    assert measured == [[width, page.count("<table>"), []] for width in widths]
