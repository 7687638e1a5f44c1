"""Random nets that only the nodal solver solves, and comparisons with pandapower's tables."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
from cases import empty_net

import pp_netsafe as ns
from pp_netsafe.grid import MODELLED

P_COLUMNS, Q_COLUMNS, VM_COLUMNS, LOADING_COLUMNS = (
    [name.format(phase) for phase in "abc"]
    for name in ("p_{}_mw", "q_{}_mvar", "vm_{}_pu", "loading_{}_percent")
)
WINDINGS = ("hv", "mv", "lv")
MAG0_OF_ONE = 1 if pp.__version__.startswith(("3.2.", "3.3.")) else 100  # a ratio, or a percentage


def assert_same_tables(net, skip=()):
    """`run_distflow` fills the tables as `runpp` does."""
    theirs = copy.deepcopy(net)
    pp.runpp(theirs, tolerance_mva=1e-10, max_iteration=30, numba=False)
    ns.run_distflow(net)
    assert net.converged
    for table in sorted(set(MODELLED) - set(skip)):
        if len(net[table]):
            name = f"res_{table}"
            if table == "bus":  # releases differ on the power at a bus that is out of service
                theirs.res_bus.loc[~net.bus.in_service, ["p_mw", "q_mvar"]] = np.nan
            pd.testing.assert_frame_equal(
                net[name], theirs[name], atol=2e-5, rtol=2e-5, obj=name, check_like=True
            )
    assert (net.res_bus.vm_pu - theirs.res_bus.vm_pu).abs().max() < 1e-7


def controlled_net(seed, n_loops=2):
    """A 110 kV mesh with generators, three-winding transformers and extended wards."""
    rng, net = np.random.default_rng(seed), empty_net()
    net.sn_mva = float(rng.choice([1, 100]))
    labels = iter(rng.permutation(900).tolist())

    def maybe(chance):
        return bool(rng.random() < chance)

    def common():
        return {"index": next(labels), "in_service": not maybe(0.2)}

    def line(a, b):
        length = rng.uniform(5, 30)
        pp.create_line_from_parameters(net, a, b, length, 0.1, 0.4, 10, 0.5, index=next(labels))

    high = [pp.create_bus(net, 110.0, index=next(labels)) for _ in range(6)]
    for place in range(1, len(high)):
        line(rng.choice(high[:place]), high[place])
    for _ in range(n_loops):
        line(*rng.choice(high, 2, replace=False))
    if seed % 3:
        pp.create_ext_grid(net, high[0], 1.02, rng.uniform(-20, 20), index=next(labels))
    else:
        pp.create_gen(net, high[0], 3.0, 1.02, slack=True, index=next(labels))
    for bus in high[:4]:
        vm_pu = 1.02 if bus == high[0] else rng.uniform(1.01, 1.03)
        for _ in range(rng.integers(0, 3)):
            limits = {"min_q_mvar": -rng.uniform(1, 9), "max_q_mvar": rng.uniform(5, 20)}
            more = common() | (limits if seed % 2 else {})
            pp.create_gen(net, bus, rng.uniform(0, 9), vm_pu, scaling=rng.uniform(0.5, 1), **more)
    for _ in range(2):
        ends = [int(rng.choice(high))]
        ends += [pp.create_bus(net, kv, index=next(labels)) for kv in (20.0, 10.0)]
        index = pp.create_transformer3w_from_parameters(
            net, *ends, 112, 20.5, 10.2, 40, 25, 15, 10.5, 9, 12, 0.3, 0.32, 0.35, 30, 0.5,
            *rng.choice([0, 150], 2), tap_side=str(rng.choice(WINDINGS)), tap_neutral=1,
            tap_pos=int(rng.integers(-3, 5)), tap_step_percent=1.5, tap_changer_type="Ratio",
            tap_step_degree=rng.choice([0, 10.0]), tap_at_star_point=maybe(0.5), **common(),
        )  # fmt: skip
        for bus in ends:
            pp.create_switch(net, bus, index, "t3", closed=not maybe(0.15), index=next(labels))
    for bus in net.bus.index:
        pp.create_load(net, bus, rng.uniform(0, 6), rng.uniform(-1, 2), scaling=0.9, **common())
        if maybe(0.25):
            ohm = net.bus.vn_kv[bus] ** 2 / 200
            powers = rng.uniform(0, 1, 4)
            pp.create_xward(net, bus, *powers, ohm / 9, ohm, rng.uniform(1, 1.03), **common())
    return net


def unbalanced_net(seed, *, groups=("Dyn", "YNyn", "Yzn"), plain=False):
    """A 20 kV net with 0.4 kV nets below it, and loads of every kind that `runpp_3ph` counts.

    A `plain` one has neither delta loads nor switches.
    """
    rng, net = np.random.default_rng(seed), empty_net()
    group = groups[seed % len(groups)]
    net.sn_mva = 1.0 if group == "Yzn" else float(rng.choice([0.1, 1, 10]))
    labels = iter(rng.permutation(900).tolist())

    def maybe(chance):
        return bool(rng.random() < chance)

    def line(a, b, is_sure=False):
        length = rng.uniform(0.02, 0.1) * (1 if net.bus.vn_kv[a] < 1 else 30)
        r, x, c = rng.uniform(0.1, 0.5), rng.uniform(0.08, 0.3), rng.uniform(10, 300)
        a, b = rng.permutation([a, b])
        index = pp.create_line_from_parameters(
            net, a, b, length, r, x, c, 0.2, parallel=int(rng.integers(1, 3)), df=0.9,
            g_us_per_km=rng.uniform(0, 2),
            r0_ohm_per_km=r * rng.uniform(2, 4), x0_ohm_per_km=x * rng.uniform(2, 4),
            c0_nf_per_km=c * rng.uniform(0.4, 1), index=next(labels),
            in_service=plain or is_sure or not maybe(0.04),
        )  # fmt: skip
        if not plain:
            closed = is_sure or not maybe(0.08)
            pp.create_switch(net, a, index, "l", closed=closed, index=next(labels))

    def grow(kv, size):
        buses = [pp.create_bus(net, kv, index=next(labels)) for _ in range(size)]
        for place in range(1, size):
            if place > 1 and not plain and maybe(0.15):
                pp.create_switch(net, buses[place - 1], buses[place], "b", index=next(labels))
            else:  # runpp_3ph fails on a source that feeds nothing
                line(rng.choice(buses[:place]), buses[place], is_sure=place == 1)
        if maybe(0.5):
            line(*rng.choice(buses, 2, replace=False))
        return buses

    medium = grow(20.0, 4)
    for bus in medium[:: 3 if maybe(0.4) else 4]:
        pp.create_ext_grid(
            net, bus, rng.uniform(1.01, 1.02), rng.uniform(-0.1, 0.1), index=next(labels),
            s_sc_max_mva=rng.choice([15.0, 1000.0]), rx_max=rng.uniform(0.1, 0.5),
            x0x_max=rng.uniform(1, 3), r0x0_max=rng.uniform(0.1, 0.4),
        )  # fmt: skip
    for _ in range(2):
        pp.create_transformer_from_parameters(
            net, rng.choice(medium), grow(0.4, 3)[0], 0.4, 20.5, 0.41, 1.2, 5.0, 0.8, 0.4,
            shift_degree=rng.choice([0, 180] if group == "YNyn" else [30, 150, 330]),
            tap_side=str(rng.choice(["hv", "lv"])), tap_neutral=0, tap_step_percent=1.5,
            tap_pos=int(rng.integers(-2, 3)), tap_changer_type="Ratio", vector_group=group,
            vk0_percent=rng.uniform(3, 6), vkr0_percent=rng.uniform(0.5, 1.5),
            mag0_percent=rng.choice([1, 50]) * MAG0_OF_ONE, mag0_rx=rng.uniform(0, 0.3),
            si0_hv_partial=rng.uniform(0.3, 0.9), parallel=int(rng.integers(1, 3)),
            index=next(labels),
        )  # fmt: skip
    for bus in net.bus.index:
        size = 0.008 if net.bus.vn_kv[bus] < 1 else 0.1
        for kind in ("asymmetric_load", rng.choice(["load", "sgen", "asymmetric_sgen"])):
            n_values = 3 if kind.startswith("asymmetric") else 1
            power = [*rng.uniform(0, size, n_values), *rng.uniform(-0.2, 0.4, n_values) * size]
            getattr(pp, f"create_{kind}")(
                net, bus, *power, scaling=rng.uniform(0.5, 1.2), in_service=not maybe(0.1),
                type="delta" if maybe(0.3) and not plain else "wye", index=next(labels),
            )  # fmt: skip
    return net


def solved_3ph(net):
    """A copy of the net with the results of `runpp_3ph`."""
    net = copy.deepcopy(net)
    pp.runpp_3ph(net, max_iteration=100, numba=False)
    return net


def own_power(net, n_scenarios=1):
    """The net's own asymmetric loads, as the arguments of `Feeder.solve_3ph`."""
    return [
        np.tile(net.asymmetric_load[columns].to_numpy(float), (n_scenarios, 1, 1))
        for columns in (P_COLUMNS, Q_COLUMNS)
    ]
