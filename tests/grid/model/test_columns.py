"""The columns that `runpp` reads, beyond those that its `create_*` functions fill."""

import copy
import inspect
import itertools
from collections import OrderedDict

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import assert_unchanged, chain
from nodal_cases import assert_same_tables
from pandapower.control import Characteristic, SplineCharacteristic

import pp_netsafe as ns
from pp_netsafe.grid import MODELLED

# These change no result of runpp with its default options, or none until a flag is set.
IDLE = {
    "max_loading_percent", "min_p_mw", "max_p_mw", "slack_weight", "tap_min", "tap_max",
    "controllable", ("gen", "sn_mva"),
    *((table, "id_characteristic_table") for table in ("shunt", "trafo", "trafo3w")),
}  # fmt: skip
TAP = {"tap_neutral": 0, "tap_pos": 2, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}


def substation():
    """A transformer with two windings and one with three, which have no tables of steps."""
    net = chain(x_ohm=1.0)
    buses = pp.create_buses(net, 3, [0.4, 3.0, 0.4])
    pp.create_transformer_from_parameters(
        net, 1, buses[0], 1, 10, 0.4, 1, 5, 2, 0.4, tap_side="hv", **TAP
    )
    pp.create_transformer3w_from_parameters(
        net, 1, *buses[1:], 10, 3, 0.4, 2, 1, 1, 6, 5, 7, 1, 0.8, 1.2, 9, 0.8, tap_side="mv", **TAP
    )
    pp.create_loads(net, buses, 0.4, 0.2)
    for table in ("trafo", "trafo3w"):
        net[table] = net[table].drop(columns="tap_dependency_table", errors="ignore")
    return net


def with_spline(table, column):
    net = substation()
    factors = np.array([0.9, 1, 1.1, 1.4])
    spline = SplineCharacteristic(net, [-2, 0, 1, 3], factors * net[table][column][0])
    net[table]["tap_dependent_impedance"] = True
    net[table][f"{column}_characteristic"] = spline.index
    return net


def with_table():
    net = substation()
    net.trafo = net.trafo.assign(tap_dependency_table=True, id_characteristic_table=0)
    net["trafo_characteristic_table"] = pd.DataFrame(
        {
            "id_characteristic": 0,
            "step": [1, 2],
            "voltage_ratio": [0.98, 1.04],
            "angle_deg": [1, 3.0],
        }
    ).assign(vk_percent=[6, 7.0], vkr_percent=[1, 1.2])
    return net


def second_tap(net):
    more = {name.replace("tap", "tap2"): value for name, value in TAP.items()}
    net.trafo = net.trafo.assign(
        **more | {"tap2_side": "lv", "tap2_pos": 1, "tap2_step_degree": 0.0}
    )
    return net


def columns_asked_for(solve, net, monkeypatch):
    """Return (table, column) for all that `solve` reads or looks for, other than to hash it."""
    asked = set()

    def note(owner, name, is_left_out):
        method = getattr(owner, name)

        def noted(self, key):
            if not is_left_out(inspect.currentframe().f_back.f_globals["__name__"]):
                keys = [one for one in (key if type(key) is list else [key]) if type(one) is str]
                tables = [t for t in MODELLED if self is net[t] or self is net[t].columns]
                asked.update(itertools.product(tables, keys))
            return method(self, key)

        patch.setattr(owner, name, noted)

    with monkeypatch.context() as patch:
        note(pd.DataFrame, "__getitem__", lambda caller: caller == "pp_netsafe.grid.choice")
        for owner in (pd.DataFrame, pd.Index):
            note(owner, "__contains__", lambda caller: caller.startswith("pandas"))
        solve(net)
    return asked


@pytest.mark.parametrize("make", [lambda: with_spline("trafo", "vk_percent"), with_table])
def test_every_column_that_runpp_reads_is_read_here_too(make, monkeypatch):
    net = second_tap(make())
    pp.create_gen(net, 3, 0.1, 1.0)
    pp.create_impedance(net, 0, 1, 0.1, 0.1, 1.0)
    pp.create_switch(net, 1, pp.create_bus(net, 10.0), "b", z_ohm=0.1)
    pp.create_switch(net, 1, pp.create_line(net, 0, 1, 1, "NAYY 4x50 SE"), "l", closed=False)
    pp.create_xward(net, 1, 0.1, 0.1, 0.1, 0.1, 1, 9, 1.0)
    pp.create_ward(net, 1, 0.1, 0.1, 0.1, 0.1)
    pp.create_motor(net, 1, 0.1, 0.9)
    pp.create_storage(net, 1, 0.1, 1.0)
    for table in ("sgen", "shunt", "asymmetric_load", "asymmetric_sgen"):
        getattr(pp, f"create_{table}")(net, 1, 0.1)
    net.load.loc[0, "const_z_p_percent"] = 20.0
    assert all(len(net[table]) for table in MODELLED)
    monkeypatch.setattr("pp_netsafe.grid.choice._recent", OrderedDict())
    ours = columns_asked_for(ns.run_distflow, net, monkeypatch)
    theirs = columns_asked_for(lambda net: pp.runpp(net, numba=False), net, monkeypatch)
    assert {("line", "df"), ("trafo3w", "loss_side"), ("motor", "cos_phi")} <= theirs
    assert not {key for key in theirs - ours if key not in IDLE and key[1] not in IDLE}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "column"),
    [
        ("trafo", "vk_percent"),
        ("trafo", "vkr_percent"),
        *(("trafo3w", name) for name in ("vk_hv_percent", "vkr_mv_percent", "vk_lv_percent")),
    ],
)
def test_an_impedance_follows_its_spline_also_after_that_is_edited(table, column):
    ns.run_distflow(plain := substation())
    assert_same_tables(net := with_spline(table, column))
    assert abs(net.res_bus.vm_pu - plain.res_bus.vm_pu).max() > 1e-4
    net.characteristic.at[0, "object"] = Characteristic(chain(), [0, 4], [2.0, 3.0])
    assert_same_tables(net)


def test_a_spline_is_idle_beside_the_column_that_replaced_it():
    net = with_spline("trafo", "vk_percent")
    net.trafo["tap_dependency_table"] = False
    assert_same_tables(net)


@pytest.mark.parametrize(("index", "words"), [(7, "names nothing"), (np.nan, "no column such as")])
def test_a_spline_that_is_missing_is_named(index, words):
    net = with_spline("trafo3w", "vk_mv_percent")
    net.trafo3w["vk_mv_percent_characteristic"] = index
    before = copy.deepcopy(net)
    with pytest.raises(ns.NetSafeError, match=f"trafo3w row 0: tap_dependent_impedance.*{words}"):
        ns.run_distflow(net)
    assert_unchanged(net, before)


def test_the_second_tap_changer_follows_the_table_if_it_has_the_column():
    assert_same_tables(net := second_tap(with_table()))
    without = net.res_bus.vm_pu[2]
    net.trafo["tap2_dependency_table"] = True
    assert_same_tables(net)
    assert net.res_bus.vm_pu[2] < without - 0.02


def test_a_table_gives_no_ratio_to_a_transformer_with_no_type_of_tap_changer():
    net = with_table()
    del net.trafo["tap_changer_type"]
    assert_same_tables(net)


@pytest.mark.parametrize("side", ["hv", "mv", "lv", None])
def test_iron_losses_are_at_the_loss_side(side):
    net = substation()
    net.trafo3w["loss_side"] = side
    assert_same_tables(net)


@pytest.mark.parametrize("table", ["trafo", "trafo3w"])
def test_tap_data_of_pandapower_2_is_refused(table):
    net = substation()
    net[table] = net[table].drop(columns="tap_changer_type").assign(tap_phase_shifter=False)
    with pytest.raises(ns.NetSafeError, match=f"net.{table} row 0.*convert_format"):
        ns.run_distflow(net)


def test_transformers_that_share_a_table_each_take_their_own_step():
    """`runpp` gives both the step of the last, so it judges a net with a table for each."""
    net = with_table()
    pp.create_load(net, bus := pp.create_bus(net, 0.4), 0.3)
    net.trafo = pd.concat([net.trafo, net.trafo.assign(lv_bus=bus, tap_pos=1)], ignore_index=True)
    apart, steps = copy.deepcopy(net), net.trafo_characteristic_table
    apart.trafo.id_characteristic_table = [0, 1]
    apart.trafo_characteristic_table = pd.concat([steps, steps.assign(id_characteristic=1)])
    pp.runpp(apart, numba=False)
    ns.run_distflow(net)
    assert net.res_bus.vm_pu.to_numpy() == pytest.approx(apart.res_bus.vm_pu.to_numpy(), abs=1e-7)
