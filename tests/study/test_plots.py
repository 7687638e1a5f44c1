import numpy as np
import pytest
from cases import VOLTAGE_ONLY, peak_loads, reading_of, reference_net, rising
from matplotlib.figure import Figure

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
