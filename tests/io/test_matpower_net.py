import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.converter.pypower import from_ppc

import pp_netsafe as ns
from pp_netsafe.errors import InputError
from pp_netsafe.io import matpower
from pp_netsafe.io.matpower import net as matpower_net


def bus(number, kv, kind=1, p=0.0, q=0.0, gs=0.0, bs=0.0):
    return [number, kind, p, q, gs, bs, 1, 1, 0, kv, 1, 1.5, 0.5]


def branch(start, end, r=0.02, x=0.06, b=0.0, rate=0.0, ratio=0.0, angle=0.0, status=1):
    return [start, end, r, x, b, rate, 0, 0, ratio, angle, status]


def generator(number, vm_pu=1.02, status=1):
    return [number, 0, 0, 99, -99, vm_pu, 10, status, 99, 0]


def case_of(buses, branches, base_mva=10.0, gens=None):
    tables = {"bus": buses, "branch": branches, "gen": gens or [generator(buses[0][0])]}
    return {"baseMVA": base_mva} | {name: np.array(rows, float) for name, rows in tables.items()}


def two_buses(*branches, kv=(20, 10), gens=None):
    buses = [bus(1, kv[0], kind=3), bus(2, kv[1], p=3, q=1, gs=0.1, bs=0.3)]
    return case_of(buses, list(branches), gens=gens)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def through_a_file(case):
        path = tmp_path_factory.getbasetemp() / "case.mat"
        scipy.io.savemat(path, {"mpc": case})
        return ns.read_network(path)

    return through_a_file


def solve(case):
    """Return voltage by bus number, and each branch's end currents, from the case's own Ybus."""
    buses = {int(row[0]): row for row in case["bus"] if row[1] != 4}
    place = {number: i for i, number in enumerate(buses)}
    ybus = np.diag([complex(*row[4:6]) / case["baseMVA"] for row in buses.values()])
    stamps = {}
    for i, (start, end, r, x, b, *_, ratio, angle, status) in enumerate(case["branch"]):
        if status and start in place and end in place:
            y, n = 1 / complex(r, x), (ratio or 1) * np.exp(1j * np.radians(angle))
            turns = np.diag([1 / n, 1])
            stamp = turns.conj() @ np.array([[y + 0.5j * b, -y], [-y, y + 0.5j * b]]) @ turns
            stamps[i] = stamp, [place[start], place[end]]
            ybus[np.ix_(stamps[i][1], stamps[i][1])] += stamp
    load = np.array([complex(*row[2:4]) / case["baseMVA"] for row in buses.values()])[1:]
    zbus, source = np.linalg.inv(ybus[1:, 1:]), 1.02
    v = idle = -zbus @ ybus[1:, 0] * source
    for _ in range(200):
        v = idle - zbus @ (load / v).conj()
    v = np.append(source, v)
    assert abs((v * (ybus @ v).conj())[1:] + load).max() < 1e-10
    return pd.Series(v, list(buses)), {i: stamp @ v[ends] for i, (stamp, ends) in stamps.items()}


def assert_flows_match(net, case, **runpp_options):
    voltage, currents = solve(case)
    base_kv = dict(case["bus"][:, [0, 9]])
    for run in (ns.run_distflow, lambda net: pp.runpp(net, numba=False, **runpp_options)):
        run(net)
        found = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
        np.testing.assert_allclose(found[voltage.index - 1], voltage, atol=1e-6)
        assert found.drop(voltage.index - 1).isna().all()
        lines, trafos = iter(net.res_line.loading_percent), iter(net.res_trafo.loading_percent)
        for i, (start, end, _, _, b, rate, _, _, ratio, angle, _) in enumerate(case["branch"]):
            is_line = base_kv[start] == base_kv[end] and ratio in (0, 1) and not angle
            loading = next(lines if is_line else trafos)
            if i in currents and not rate:
                assert loading < 1
            elif i in currents:
                percent = 100 * case["baseMVA"] / rate
                charging = 0 if is_line else abs(b) / 2 * voltage.abs().max() / 0.9**2
                assert loading == pytest.approx(
                    abs(currents[i]).max() * percent, abs=1e-3 + charging * percent
                )


FORMS = {
    "tap at the high voltage": two_buses(branch(1, 2, ratio=1.04, rate=5)),
    "tap at the low voltage": two_buses(branch(2, 1, ratio=1.04, rate=5)),
    "shift at the high voltage": two_buses(branch(1, 2, angle=150, rate=5)),
    "shift at the low voltage": two_buses(branch(2, 1, ratio=0.96, angle=30, rate=5)),
    "step-up": two_buses(branch(1, 2, ratio=0.96, angle=-30, rate=5), kv=(10, 20)),
    "regulator": two_buses(branch(2, 1, ratio=1.03, rate=5), kv=(10, 10)),
    "ratio 0": two_buses(branch(1, 2, rate=5)),
    "ratio 1": two_buses(branch(2, 1, ratio=1, rate=5)),
    "charging": two_buses(branch(2, 1, ratio=0.95, b=0.1)),
    "magnetising": two_buses(branch(1, 2, ratio=1.05, b=-0.1)),
    "negative r": two_buses(branch(1, 2, r=-0.01, ratio=1.02)),
    "negative x": two_buses(branch(2, 1, x=-0.03, ratio=1.02)),
    "standby": two_buses(branch(1, 2, b=0.1, status=0), branch(1, 2)),
    "parallel": two_buses(branch(1, 2, ratio=1.02, rate=4), branch(2, 1, angle=1, rate=2)),
    "first generator off": two_buses(branch(1, 2), gens=[generator(1, 0.9, 0), generator(1)]),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", FORMS.values(), ids=FORMS)
def test_every_form_of_branch(read, case):
    assert_flows_match(read(case), case)


def test_branches_without_reactance_or_impedance(read):
    case = two_buses(branch(2, 1, x=0, ratio=1.03))
    assert_flows_match(read(case), case, init="flat")  # runpp's DC start divides by x
    net = read(two_buses(branch(1, 2, r=0, x=0), kv=(10, 10)))
    ns.run_distflow(net)
    assert net.res_bus.vm_pu[1] == pytest.approx(1.02)


@st.composite
def cases(draw):
    def one_of(*values):
        return draw(st.sampled_from(values))

    def between(low, high):
        return low + (high - low) * draw(st.integers(0, 1000)) / 1000

    base = one_of(1.0, 10.0, 100.0)
    numbers = draw(st.lists(st.integers(1, 99), min_size=2, max_size=7, unique=True))
    buses = [
        bus(
            number,
            one_of(11, 11, 33, 0.4),
            p=base * between(-0.05, 0.1),
            q=base * between(-0.03, 0.05),
            gs=base * one_of(0, 0.02),
            bs=base * one_of(0, 0.05, -0.03),
        )
        for number in numbers
    ]
    buses[0][1] = 3
    # A vector group for each bus, so that the shifts around a loop nearly cancel.
    lag = {number: one_of(0, 0, 0, 30, 150) for number in [*numbers, 100]}

    def link(ends, status=1):
        start, end = draw(st.permutations(ends))
        r, x = between(0.01, 0.03), between(0.02, 0.08)
        r, x = one_of((r, x), (r, x), (0, x), (-r / 5, x), (r, -x / 10))
        ratio = one_of(0, 0, 1, between(0.95, 1.05))
        angle = lag[end] - lag[start] + one_of(0, 0, 0, 0.5)
        b, rate = one_of(0, 0.04, -0.02), base * one_of(0, 0.5, 2)
        return branch(start, end, r, x, b, rate, ratio, angle, status)

    rows = [link([one_of(*numbers[:i]), numbers[i]]) for i in range(1, len(numbers))]
    for _ in range(draw(st.integers(0, 3))):
        rows.append(link(draw(st.permutations(numbers))[:2], status=one_of(0, 1)))
    if draw(st.booleans()):
        buses.append(bus(100, one_of(11, 33), kind=4, p=base, bs=base))
        rows.append(link([one_of(*numbers), 100]))
    return case_of(buses, draw(st.permutations(rows)), base)


@pytest.mark.slow
@settings(max_examples=40)
@given(cases())
def test_random_cases_solve_as_their_own_ybus(read, case):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*charging becomes shunts")
        net = read(case)
    assert_flows_match(net, case)


def test_a_line_to_an_isolated_bus_carries_no_charging(read):
    buses = [bus(1, 10, kind=3), bus(2, 10, p=1), bus(3, 10, kind=4)]
    case = case_of(buses, [branch(1, 2), branch(2, 3, b=0.5)])
    assert_flows_match(read(case), case)


@pytest.mark.slow
@pytest.mark.parametrize("kv", [(10, 10), (20, 10)], ids=["line", "trafo"])
@pytest.mark.parametrize(("rate", "safety"), [(2.5, 0), (5, 1), (0, 1), (np.inf, 1)])
def test_rate_a_is_a_limit(read, kv, rate, safety):
    net = read(two_buses(branch(1, 2, rate=rate), kv=kv))
    ns.create_tcl_fleet(net, 1, 20)
    options = {"loads": ns.NormalLoads(net, std=0.01), "policy": "tracking"}
    for limits in (ns.Limits(), ns.Limits.from_net(net)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ns.NetSafeWarning)
            run = ns.simulate(net, [ns.baseline_mw(net)] * 2, limits=limits, **options)
        assert run.safety == safety


def test_charging_that_the_loading_leaves_out_is_said(read):
    with pytest.warns(ns.NetSafeWarning, match=r"row 1 \(bus 1 to 2\).* 10 % of RATE_A"):
        read(two_buses(branch(1, 2, b=0.1, rate=5)))


FAULTS = [
    ("line", 0, "x_ohm_per_km", 0.6001, r"row 1 \(bus 1 to 2\)"),
    ("line", 0, "c_nf_per_km", 0.0, "row 1 "),
    ("line", 0, "to_bus", 2, "row 1 "),
    ("line", 0, "in_service", False, "row 1 "),
    ("trafo", 0, "tap_side", "hv", r"row 2 \(bus 3 to 2\)"),
    ("trafo", 0, "shift_degree", 30.0, "row 2 "),
    ("trafo", 0, "i0_percent", 1e-4, "row 2 "),
    ("trafo", 1, "in_service", True, "row 3 "),
    ("shunt", 1, "q_mvar", 0.1, "row 2 "),
    ("shunt", 3, "in_service", True, "row 3 "),
    ("shunt", 0, "q_mvar", 0.3, "bus 3: .*shunt"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("table", "row", "column", "value", "message"), FAULTS)
def test_a_wrong_conversion_is_refused(read, monkeypatch, table, row, column, value, message):
    convert = matpower_net._add_charging

    def convert_wrongly(net, branches):
        convert(net, branches)
        net[table].at[row, column] = value

    monkeypatch.setattr(matpower_net, "_add_charging", convert_wrongly)
    rows = [
        branch(1, 2, b=1e-4),
        branch(3, 2, b=0.02, ratio=1.03, angle=30),
        branch(2, 3, b=0.02, status=0),
    ]
    with pytest.raises(InputError, match=message):
        read(case_of([bus(1, 10, kind=3), bus(2, 10), bus(3, 0.4, bs=0.3)], rows))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (branch(1, 2, x=np.inf), "r, x, b, ratio or angle is infinite"),
        (branch(1, 2, ratio=-1), "ratio is negative"),
        (branch(1, 2, rate=-1), "RATE_A is negative"),
        (branch(1, 2, status=2), "status is neither"),
        (branch(2, 2), "both ends"),
    ],
)
def test_a_branch_without_meaning_is_refused(read, row, message):
    with pytest.raises(InputError, match=rf"row 2 \(bus . to 2\): {message}"):
        read(two_buses(branch(1, 2), row))


def test_a_case_of_lines_has_the_tables_that_pandapower_gives_it(data_file):
    path = data_file("case_ieee123.m")
    case, net = matpower.read_m(path), ns.read_network(path)
    for name, width in (("bus", 1), ("gen", 1), ("branch", 2)):
        case[name][:, :width] -= 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = from_ppc(case)
    for table in ("bus", "line", "trafo", "load", "shunt", "ext_grid"):
        pd.testing.assert_frame_equal(net[table], theirs[table], check_exact=True)


def test_a_generator_holds_its_bus_and_a_second_one_adds_its_power(read):
    buses = [bus(1, 20, kind=3), bus(2, 20, p=3, q=1), bus(3, 20, kind=2)]
    gens = [generator(1), generator(3, 0.9, 0), generator(3, 1.01), generator(3, 1.01)]
    case = case_of(buses, [branch(1, 2, r=0), branch(2, 3, r=0)], gens=gens)
    case["gen"][1:, 1] = 5, 1, 0.5
    ns.run_distflow(net := read(case))
    assert net.res_bus.vm_pu[2] == pytest.approx(1.01)
    assert net.res_ext_grid.p_mw.sum() == pytest.approx(3 - 1.5)
