import copy
import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import chain, reading_of
from envelope_cases import asking
from sensor_cases import table

import pp_netsafe as ns
from pp_netsafe.errors import InputError

SAVED = Path(__file__).parents[1] / "fixtures" / "format3"
REPORT = ns.FleetReport(0.004, 0.008)


def mixed_net():
    net = chain(3, r_ohm=np.pi / 2, load_mw=1 / 3)
    ns.create_tcl_fleet(net, 2, 150)
    charger = pp.create_load(net, 2, 0.0, index=9)
    ns.set_flexible(net, "load", [charger], aggregator="A", min_p_mw=0, max_p_mw=0.7)
    net.bus = net.bus.iloc[::-1]
    return net


def half_steps(net, has_sensors):
    """Calls in both orders, so that a save falls between any two of them."""
    rng = np.random.default_rng(1)
    for step in range(4):
        reading = reading_of(net, 10.0 * step, rng.normal(1, 0.05))
        if has_sensors:
            reading = ns.MeterReading(10.0 * step, measured=pd.Series({10: reading.p_mw.sum()}))
        schedule = asking({9: 0.05}, start_s=0.0, end_s=900.0)
        calls = [
            lambda one, reading=reading: repr(one.bound(reading, REPORT)),
            lambda one, reading=reading, schedule=schedule: one.envelopes(
                reading, requests=asking({9: 0.7}, p_mw=0.0), schedule=schedule, commands=(0, 0)
            ).to_dict(),
        ]
        yield from calls[:: (-1) ** step]
    yield calls[0]  # the same time again replaces the step


@pytest.mark.parametrize("kind", ["count filter", "learnt", "sensors"])
def test_a_utility_that_is_saved_after_each_call_answers_as_one_that_is_not(kind):
    net = mixed_net()
    sensors = table([("p", "line", 0, "from", 0.005)]) if kind == "sensors" else None
    loads = None if kind == "learnt" else ns.NormalLoads(net, std=0.05)
    limits = ns.Limits(min_vm_pu=pd.Series({0: 0.9, 1: 0.9, 2: 0.95}))
    steady = ns.Utility(net, loads, sensors=sensors, limits=limits, seed=None)
    calls, saved = list(half_steps(copy.deepcopy(net), sensors is not None)), steady.to_json()
    for k, call in enumerate(calls):
        resumed = ns.Utility.from_json(saved)
        if k == 4:
            net.ext_grid.vm_pu = 0.995
            for one in (steady, resumed):
                one.update_net(net)
            net.line.r_ohm_per_km *= 2  # of which the utilities are not told
        assert call(resumed) == call(steady)
        saved = resumed.to_json()
    assert "tcl_device" not in saved


def test_a_utility_of_format_3_goes_on():
    utility = ns.Utility.from_json((SAVED / "utility.json").read_text())
    found = utility.bound(reading_of(mixed_net(), 40.0), REPORT)
    wanted = ns.CommandSet.from_json((SAVED / "utility_next.json").read_text())
    assert found.u_max == pytest.approx(wanted.u_max, abs=0.01)
    assert found.time_s == wanted.time_s == 50
    assert json.loads(json.loads(utility.to_json())["state"])["core"]["now"]["step"] == 5


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("{", "not JSON"),
        ("[]", "not a saved utility"),
        (None, "not a saved utility"),
        (json.dumps({"type": "utility", "format_version": 99}), "Upgrade"),
        (json.dumps({"type": "utility", "format_version": 3, "state": "{}"}), "damaged"),
    ],
)
def test_other_text_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        ns.Utility.from_json(text)
