import numpy as np
import pandas as pd
import pytest
from cases import VOLTAGE_ONLY, peak_loads, reading_of, reference_net, rising
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from pandapower.networks import example_multivoltage
from phase_cases import street

import pp_netsafe as ns


def test_each_plot_draws_its_data_on_the_axes_that_it_is_given():
    net = reference_net()
    loads = peak_loads(net)
    result = ns.simulate(net, rising(net, 12), loads=loads, limits=VOLTAGE_ONLY)
    curve = ns.Utility(net, loads).safety_curve(
        reading_of(net, share=0.55), ns.FleetReport(0, 0), [-1, 0, 1], n_scenarios=64
    )
    steps = result.steps
    for plot, data, drawn in (
        (ns.plots.power, result, steps.p_mw * 1e3),
        (ns.plots.voltage, [result], steps.min_vm_pu),
        (ns.plots.loading, result, steps.max_loading_percent),
        (ns.plots.command, result, steps.command),
        (ns.plots.fractions, result, steps.w_on),
        (ns.plots.safety_curve, curve, curve.safety),
    ):
        assert plot(data, ax := Figure().subplots()) is ax
        assert any(np.array_equal(line.get_ydata(), drawn) for line in ax.lines)
    assert "rmse_kw" in result._repr_html_()

    for geo in (net.bus.geo, None):
        net.bus["geo"] = geo
        ax = ns.plots.feeder(net, result, Figure().subplots())
        (dots,) = (part for part in ax.collections if part.get_array() is not None)
        assert len(np.unique(dots.get_offsets(), axis=0)) == 56
        assert dots.get_array().min() == pytest.approx(steps.min_vm_pu.min() - 0.95)


def test_plots_of_three_phases_say_so_and_show_the_unbalance():
    net = street((3, 8, "c"))
    result = ns.simulate(net, [0.01] * 3, policy="tracking")
    assert "any phase" in ns.plots.voltage(result, Figure().subplots()).get_ylabel()
    curve, limit = ns.plots.unbalance(result, Figure().subplots(), limit=2).lines
    assert list(curve.get_ydata()) == result.steps.max_unbalance_percent.tolist()
    assert list(limit.get_ydata()) == [2, 2]
    balanced = ns.simulate(net, [0.01] * 3, policy="tracking", three_phase=False)
    with pytest.raises(ns.NetSafeError, match="three_phase=True"):
        ns.plots.unbalance(balanced)


@pytest.mark.filterwarnings("ignore::pp_netsafe.NetSafeWarning")
def test_the_map_marks_all_legs_of_an_overloaded_three_winding_transformer():
    net = example_multivoltage()
    net.bus["geo"] = None
    ns.create_tcl_fleet(net, int(net.load.bus.iloc[0]), 5)
    limits = ns.Limits(None, None, None, max_trafo3w_loading_percent=pd.Series({0: 1.0}))
    result = ns.simulate(net, [0.01] * 2, policy="tracking", limits=limits)
    ax = ns.plots.feeder(net, result, Figure().subplots())
    drawn = [one for one in ax.collections if isinstance(one, LineCollection)]
    assert sum(width > 1 for one in drawn for width in one.get_linewidths()) == 3


def test_the_released_import_path_of_the_plots_still_works():
    from pp_netsafe.study import plots
    from pp_netsafe.study.plots import voltage

    assert plots is ns.plots
    assert voltage is ns.plots.voltage


def test_the_capacity_has_a_clock_axis_if_its_start_is_given():
    columns = ["up_mw", "down_mw", "worst_case_up_mw", "worst_case_down_mw"]
    table = pd.DataFrame(0.1, range(12), columns)
    ax = ns.plots.capacity(table, Figure().subplots(), start="21:30")
    labels = dict(
        zip(ax.get_xticks(), (one.get_text() for one in ax.get_xticklabels()), strict=True)
    )
    assert (labels[1], labels[3], labels[11]) == ("22:30", "00:30", "08:30")
