import numpy as np
import pytest
from cases import chain

import pp_netsafe as ns


def tracked(specs, shape, **options):
    net = chain(r_ohm=1e-3, x_ohm=1e-3)
    for spec in specs:
        ns.create_tcl_fleet(net, 1, 4000, spec=spec)
    reference = ns.baseline_mw(net) * shape
    return ns.simulate(
        net, reference, policy="tracking", limits=ns.Limits(None, None, None), **options
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "specs",
    [
        [ns.TclSpec()],
        [ns.TclSpec.preset("heat_pump")],
        [ns.TclSpec(min_on_s=60, min_off_s=120)],
        [ns.TclSpec(), ns.TclSpec.preset("water_heater")],
    ],
)
def test_it_follows_a_reference(specs):
    result = tracked(specs, 1 + 0.15 * np.sin(np.arange(200) / 6))
    assert result.rmse_kw < 0.015 * result.baseline_mw * 1e3


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.75, 1.0, 1.3])
def test_its_fractions_are_unbiased_even_when_devices_pile_up(share):
    steps = tracked([ns.TclSpec()], np.full(600, share)).steps[200:].mean(numeric_only=True)
    assert steps.w_on == pytest.approx(steps.actual_w_on, rel=0.15, abs=3e-4)
    assert steps.w_off == pytest.approx(steps.actual_w_off, rel=0.15, abs=5e-4)


def test_it_follows_the_weather():
    net = chain(r_ohm=1e-3, x_ohm=1e-3)
    ns.create_tcl_fleet(net, 1, 3000)
    hot_mw = ns.baseline_mw(net, ambient_c=36.0)
    assert hot_mw > 1.6 * ns.baseline_mw(net)
    steps = ns.simulate(
        net, [hot_mw] * 300, policy="tracking", ambient_c=36.0, limits=ns.Limits(None, None, None)
    ).steps
    assert abs(steps.command.mean()) < 0.003  # the baseline needs no push
    assert steps.w_on.mean() == pytest.approx(steps.actual_w_on.mean(), rel=0.15)


def test_it_keeps_to_the_set_and_reports_its_command():
    net = chain()
    ns.create_tcl_fleet(net, 1, 100)
    aggregator = ns.Aggregator(net.tcl, net.tcl_device)
    allowed = ns.CommandSet(-0.2, 0.1, "bounded", 0.05, 3000)
    assert aggregator.report().command is None
    assert [aggregator.command(goal, allowed) for goal in (9.0, -9.0)] == [0.1, -0.2]
    aggregator.observe(float("nan"))
    assert aggregator.report().command == -0.2


def test_lockout_shows_in_the_report():
    net = chain()
    ns.create_tcl_fleet(net, 1, 500, spec=ns.TclSpec(min_on_s=300, min_off_s=300))
    aggregator = ns.Aggregator(net.tcl, net.tcl_device)
    aggregator.command(99.0)
    assert aggregator.report().held_on > 0.7
