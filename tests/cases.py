"""Nets and inputs that several test files use."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
from scipy import stats

import pp_netsafe as ns
from pp_netsafe.simd.compiled import WIDE_LANES
from pp_netsafe.utility.flexibility import add_flexible_power, set_sizes
from pp_netsafe.utility.sampling import draw_loads

VOLTAGE_ONLY = ns.Limits(0.95, None, None)
FIXED = ns.TclSpec(p_transfer_kw=-15.0, cop=2.5, power_factor=1.0)  # 6 kW each, and no q


@cache
def _reference(seed):
    net = ns.networks.feeder56()
    ns.populate_tcl_fleets(net, seed=seed)
    return net


def reference_net(seed=0):
    """The 56-bus feeder with its fleets."""
    return copy.deepcopy(_reference(seed))


def peak_loads(net, **options):
    """The reference study's load at its peak."""
    return ns.NormalLoads(net, mean=0.65, std=0.15, low=-0.25, high=0.675, **options)


def rising(net, n_steps, top=1.5):
    """A reference that climbs from the baseline and stays high."""
    return ns.baseline_mw(net) * np.minimum(np.linspace(1, 1 + 4 * (top - 1), n_steps), top)


@cache
def _empty():
    return pp.create_empty_network()


def empty_net():
    return copy.deepcopy(_empty())


def chain(n_buses=2, *, r_ohm=4.0, x_ohm=0.0, load_mw=0.5, max_i_ka=1.0, vm_pu=1.0):
    """A 10 kV line of buses, with a load on each but the first. 1 pu of impedance is 100 ohm."""
    net = empty_net()
    buses = pp.create_buses(net, n_buses, vn_kv=10.0)
    pp.create_ext_grid(net, 0, vm_pu=vm_pu)
    pp.create_lines_from_parameters(net, buses[:-1], buses[1:], 1.0, r_ohm, x_ohm, 0.0, max_i_ka)
    pp.create_loads(net, buses[1:], p_mw=load_mw)
    return net


def reading_of(net, time_s=0.0, share=1.0):
    """What the meters show, with the uncontrolled load at `share` of the net's."""
    factor = np.where(net.load.tcl_id.isna(), share, 1.0) * net.load.scaling * net.load.in_service
    total = net.load[["p_mw", "q_mvar"]].mul(factor, axis=0).groupby(net.load.bus).sum()
    return ns.MeterReading(time_s, total.p_mw, total.q_mvar)


def assert_unchanged(net, before):
    assert net.keys() == before.keys()
    for name, table in before.items():
        if isinstance(table, pd.DataFrame):
            pd.testing.assert_frame_equal(net[name], table)


def random_net(seed, *, n_loops=0):
    """A radial net from every supported element, with shuffled indices, and maybe some loops."""
    rng, net = np.random.default_rng(seed), empty_net()
    net.sn_mva = float(rng.choice([0.1, 1, 100]))
    labels = iter(rng.permutation(900).tolist())

    def maybe(chance):
        return bool(rng.random() < chance)

    def line(a, b, low, **more):
        return pp.create_line_from_parameters(
            net, a, b, rng.uniform(0.02, 0.1) if low else rng.uniform(0.3, 2),
            rng.uniform(0.1, 0.5), rng.uniform(0.08, 0.4), rng.uniform(0, 300), 0.2,
            g_us_per_km=rng.uniform(0, 2),
            parallel=int(rng.integers(1, 3)), df=rng.uniform(0.7, 1), index=next(labels), **more,
        )  # fmt: skip

    buses = []
    for _ in range(1 + maybe(0.3)):
        buses.append(pp.create_bus(net, 20.0, index=next(labels)))
        pp.create_ext_grid(
            net, buses[-1], rng.uniform(1, 1.03), rng.uniform(-0.2, 0.2), index=next(labels)
        )
    for _ in range(rng.integers(4, 12)):
        above = int(rng.choice(buses))
        kv = net.bus.vn_kv[above]
        kind = rng.choice(["line", "line", "line", "trafo", "switch", "impedance"])
        kind = "line" if kind == "trafo" and kv < 1 else kind
        bus = pp.create_bus(net, 0.4 if kind == "trafo" else kv, index=next(labels))
        a, b = (above, bus) if maybe(0.5) else (bus, above)
        if kind == "line":
            index = line(a, b, kv < 1, in_service=not maybe(0.05))
            pp.create_switch(net, a, index, "l", closed=not maybe(0.08), index=next(labels))
        elif kind == "trafo":
            changer = str(rng.choice(["Ratio", "Symmetrical", "Ideal"]))
            index = pp.create_transformer_from_parameters(
                net, above, bus, 0.4, 20.5, 0.41, 1.2, 5.0, 0.8, 0.4,
                shift_degree=rng.choice([0, 150]),
                tap_side=str(rng.choice(["hv", "lv"])), tap_neutral=0, tap_min=-2, tap_max=2,
                tap_pos=int(rng.integers(-2, 3)), tap_changer_type=changer,
                tap_step_percent=np.nan if changer == "Ideal" else 1.5,
                tap_step_degree=rng.choice([0, 10.0]) + (changer == "Ideal"),
                parallel=int(rng.integers(1, 3)), df=0.9, index=next(labels),
            )  # fmt: skip
            pp.create_switch(net, a, index, "t", closed=not maybe(0.15), index=next(labels))
        elif kind == "switch":
            z_ohm = rng.choice([0, 0.01 * kv])
            pp.create_switch(net, a, b, "b", closed=not maybe(0.1), z_ohm=z_ohm, index=next(labels))
        else:
            r, x = rng.uniform(0.002, 0.01, 2)
            pp.create_impedance(
                net,
                a,
                b,
                r,
                x,
                2.0,
                rtf_pu=1.1 * r,
                xtf_pu=x,
                gf_pu=1e-4,
                bt_pu=1e-3,
                index=next(labels),
            )
        buses.append(bus)
    for bus in buses:
        size = 0.02 if net.bus.vn_kv[bus] < 1 else 0.3
        for kind in rng.choice(8, rng.integers(1, 4)):
            p, q = size * rng.uniform(0, 1), size * rng.uniform(-0.2, 0.4)
            common = {"index": next(labels), "in_service": not maybe(0.1)}
            scaled = {"scaling": rng.uniform(0.5, 1.2), **common}
            if kind < 2:
                shares = dict.fromkeys(("const_z_p_percent", "const_i_q_percent"), 30.0 * kind)
                pp.create_load(net, bus, p, q, const_i_p_percent=20.0 * kind, **shares, **scaled)
            elif kind == 2:
                pp.create_sgen(net, bus, p, q, **scaled)
            elif kind == 3:
                pp.create_storage(net, bus, p - size / 2, 1.0, q_mvar=q, **scaled)
            elif kind == 4:
                pp.create_ward(net, bus, p, q, q / 2, p / 2, **common)
            elif kind == 5:
                pp.create_motor(
                    net, bus, p, 0.85, efficiency_percent=90, loading_percent=80, **scaled
                )
            elif kind == 6:
                pp.create_shunt(
                    net,
                    bus,
                    q,
                    p / 9,
                    vn_kv=net.bus.vn_kv[bus] * 1.05,
                    step=2,
                    max_step=2,
                    **common,
                )
            else:
                pp.create_asymmetric_load(net, bus, p / 2, p / 4, 0, q / 3, 0, q / 2, **scaled)
    medium = net.bus.index[net.bus.vn_kv > 1]
    for _ in range(n_loops * (len(medium) > 1)):
        line(*rng.choice(medium, 2, replace=False), False)
    return net


def drawn_ranges(flows, sample, size, u_low, u_high):
    """The middles and the half-widths of the drawn power, each ([p, q], scenarios, inputs)."""
    _, buffers, draws = flows.worker(0, is_single=False)
    fleets, thresholds = flows.flexibility, flows.flexibility.new_buffers()
    set_sizes(fleets, thresholds, float(u_low), float(u_high))
    middles, widths = [], []
    for first in range(0, size, WIDE_LANES):
        draw_loads(sample, draws, np.arange(size), first, buffers.block, buffers.spread)
        add_flexible_power(fleets, thresholds, sample.words, draws, buffers.block, buffers.spread)
        middles.append(np.array([buffers.block[part].T for part in "pq"]))
        widths.append(np.array([buffers.spread[part].T for part in "pq"]))
    return [np.concatenate(parts, axis=1)[:, :size] for parts in (middles, widths)]


def assert_safe_but_for_chance(safety, n_steps):
    """A run has no more unsafe steps than 9 in 10 runs have at a true risk of 0.05."""
    assert round((1 - safety) * n_steps) <= stats.binom.ppf(0.9, n_steps, 0.05)
