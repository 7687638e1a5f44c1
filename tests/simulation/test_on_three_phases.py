"""The closed loop on three phases, in `simulate` and in pandapower's time series."""

from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import assert_safe_but_for_chance
from pandapower.timeseries import OutputWriter, run_timeseries
from phase_cases import VM_COLUMNS, street

import pp_netsafe as ns

LIMITS = ns.Limits(0.93, None, None)
MIXED = ((3, 6, "a"), (3, 6, "abc"), (2, 8, "b"), (2, 6, "unknown"))


def series(net, steps, solver=ns.run_distflow_3ph):
    logged = [("res_tcl", "command"), *(("res_bus_3ph", name) for name in VM_COLUMNS)]
    writer = OutputWriter(net, output_path=None, log_variables=logged)
    run_timeseries(net, steps, verbose=False, run=solver)
    lowest = np.min([writer.output[f"res_bus_3ph.{name}"] for name in VM_COLUMNS], axis=(0, 2))
    return writer.output["res_tcl.command"][0].to_numpy(), lowest


@pytest.mark.parametrize("fleets", [((3, 8, "a"), *MIXED[1:3]), ((3, 24, "unknown"),)])
def test_the_true_risk_is_within_epsilon(fleets):
    net = street(*fleets)
    reference = np.tile([0.0, 0.2], 15)
    assert ns.simulate(net, reference, limits=LIMITS, policy="tracking").safety < 0.7
    summary = ns.simulate(net, reference, limits=LIMITS, audit_replays=200).summary()
    assert summary["n_audited"] >= 10
    assert summary["true_risk"] <= 0.05
    assert summary["max_unbalance_percent"] > 0.1


def test_the_unbalance_limit_and_the_opf():
    net, limits = street((3, 8, "a")), ns.Limits(None, None, None, max_unbalance_percent=1.2)
    steps = ns.simulate(net, [0.04] * 6, limits=limits).steps
    assert steps.binding.str.startswith("max_unbalance_percent at bus").any()
    assert ns.simulate(net, [0.04] * 3, limits=limits, policy="tracking").safety < 0.5
    steps = ns.simulate(street(*MIXED), [0.2] * 3, limits=LIMITS, policy="opf").steps
    assert steps.min_vm_pu.to_numpy() == pytest.approx(0.93, abs=0.005)  # its flow is linearised


def test_sensors_by_phase_and_no_load_model():
    net = street(*MIXED[:3])
    sensors = pd.DataFrame(
        [("v", "bus", 3, None, 0.001, phase) for phase in "abc"]
        + [("p", "line", 0, "from", 0.0005, phase) for phase in "abc"]
        + [("p", "bus", 2, None, 0.0005, "b")],
        columns=["measurement_type", "element_type", "element", "side", "std_dev", "phase"],
    )
    for options in ({"sensors": sensors}, {"assumed_loads": "none"}):
        steps = ns.simulate(net, [0.2] * 12, limits=LIMITS, **options).steps
        assert_safe_but_for_chance(steps.safe.mean(), len(steps))
        assert steps.p_mw.iloc[-1] > ns.baseline_mw(net)
        assert not steps.degraded.any()


def test_runpp_3ph_finds_the_voltages_of_simulate():
    net = street(*MIXED)
    net.load.drop(0, inplace=True)  # its row could not hold unequal phases
    options = {"loads": ns.NormalLoads(net), "limits": LIMITS}
    expected = ns.simulate(net, [0.2] * 4, **options).steps
    ns.NetSafeController(net, [0.2] * 4, **options)
    commands, lowest = series(net, range(4), partial(pp.runpp_3ph, numba=False))
    assert expected.cut.all()
    assert commands == pytest.approx(expected.command.to_numpy())
    assert lowest == pytest.approx(expected.min_vm_pu.to_numpy(), abs=1e-4)


@pytest.mark.parametrize("has_model", [True, False])
def test_a_saved_run_goes_on_as_if_unbroken(has_model):
    net = street(*MIXED)
    pp.create_load(net, 2, 0.003, type="delta")
    pp.create_load(net, 3, 0.003)
    pp.create_asymmetric_sgen(net, 2, p_c_mw=0.003)
    loads = ns.NormalLoads(net, persistence=0.8) if has_model else None
    ns.NetSafeController(net, [0.2] * 6, loads=loads, limits=LIMITS)
    series(net, range(3))
    net.output_writer = net.output_writer[:0]
    saved = pp.from_json_string(pp.to_json(net))
    expected, found = series(net, range(3, 6)), series(saved, range(3, 6))
    assert found[0].tolist() == expected[0].tolist()
    assert found[1] == pytest.approx(expected[1], abs=1e-10)
