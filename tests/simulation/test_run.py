import copy
import ctypes
import os
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from cases import VOLTAGE_ONLY, assert_unchanged, chain, peak_loads, reference_net, rising
from scipy import optimize

import pp_netsafe as ns
from pp_netsafe.simulation.metrics import longest_stretch, pjm_score
from pp_netsafe.utility.estimation.checks.misfit import Misfit


def run(net, n_steps=150, top=1.5, loads=None, **options):
    return ns.simulate(
        net,
        rising(net, n_steps, top),
        loads=loads or peak_loads(net),
        limits=VOLTAGE_ONLY,
        **options,
    )


def test_one_seed_gives_one_run_and_the_net_is_unchanged():
    before = copy.deepcopy(net := reference_net())
    first, again, other = (run(net, 20, seed=seed).steps for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert not first.p_mw.equals(other.p_mw)
    assert_unchanged(net, before)


def test_policies_share_their_draws_so_a_slack_bound_changes_nothing():
    net = reference_net()
    bounded, free = (
        run(net, 40, top=0.99, loads=ns.NormalLoads(net, mean=0.3), policy=p).steps
        for p in ("netsafe", "tracking")
    )
    assert not bounded.cut.any()
    assert bounded.min_vm_pu.equals(free.min_vm_pu)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "options"),
    [
        (None, {}),
        (None, {"persistence": 0.99}),
        (None, {"correlation": 0.5}),
        (ns.TclSpec.preset("heat_pump"), {}),
        (ns.TclSpec(min_on_s=120, min_off_s=300), {}),
    ],
)
def test_the_audited_risk_is_near_epsilon_and_below_it(spec, options):
    risks = []
    for seed in range(3):
        net = ns.networks.feeder56()
        ns.populate_tcl_fleets(net, spec=spec, seed=seed)
        result = run(net, top=1.8, loads=peak_loads(net, **options), audit_replays=100, seed=seed)
        risks.append(result.summary()["true_risk"])
    assert 0.015 < np.mean(risks) < 0.05


def test_a_right_model_of_correlated_load_is_not_taken_for_a_wrong_one(monkeypatch):
    verdicts, after = [], Misfit.after
    monkeypatch.setattr(Misfit, "after", lambda *a: verdicts.append(after(*a)) or verdicts[-1])
    net = reference_net()
    run(net, 80, loads=peak_loads(net, correlation=0.5))
    assert len(verdicts) == 80
    assert not any(verdict.is_wrong for verdict in verdicts)


@pytest.mark.slow
def test_the_audit_agrees_with_how_often_steps_are_unsafe():
    steps = run(reference_net(), 500, epsilon=0.3, audit_replays=100).steps.query("cut")
    assert len(steps) > 400
    assert (~steps.safe).mean() == pytest.approx(
        steps.true_risk.mean(), abs=3 * np.sqrt(0.25 * 0.75 / 400)
    )


def test_the_filter_lets_more_through_than_the_flat_prior():
    ours, flat = (run(reference_net(), estimator=name) for name in ("filter", "flat"))
    assert ours.steps.p_mw.mean() > flat.steps.p_mw.mean() + 0.015


class Liar(ns.Aggregator):
    """Claims, from step 30 on, that thermostats will switch off more devices than they will."""

    def report(self, time_s=None):
        honest = super().report(time_s)
        return replace(honest, w_on=0.0, w_off=honest.w_off + self.lie) if time_s >= 300 else honest


@pytest.mark.slow
@pytest.mark.parametrize(("lie", "within"), [(0.05, 40), (0.8, 2)])
def test_false_fractions_are_noticed_and_get_no_credit(lie, within):
    net = reference_net()
    liar = Liar(net.tcl, net.tcl_device)
    liar.lie = lie
    with pytest.warns(ns.NetSafeWarning, match="disagree with the meters"):
        steps = run(net, 130, aggregator=liar, audit_replays=100).steps
    assert 30 < steps.degraded.idxmax() <= 31 + within
    assert steps.true_risk[steps.degraded].mean() < 0.05


def test_honest_reports_of_many_unequal_devices_raise_no_alarm():
    net = chain(1001, r_ohm=1e-6, load_mw=0.005)
    devices = pd.DataFrame({"bus": net.load.bus, "count": 10})
    spec = ns.TclSpec(p_transfer_kw=(-22, -9))
    ns.create_tcl_fleets_from_list(net, devices, spec=spec, bus_by="index")
    steps = run(net, 25, top=1.0, loads=ns.NormalLoads(net, std=0.1), n_scenarios=256).steps
    assert not steps.degraded.any()


def test_a_command_outside_the_set_is_noticed():
    class Rogue(ns.Aggregator):
        def command(self, reference_mw, command_set=None):
            assert command_set.binding_max is None
            return super().command(reference_mw)

    net = reference_net()
    with pytest.warns(ns.NetSafeWarning, match="outside the set"):
        run(net, 20, aggregator=Rogue(net.tcl, net.tcl_device))


def test_the_opf_keeps_the_limit_at_the_worst_load_and_tracks_where_it_can():
    net = chain(3, r_ohm=2.0, load_mw=0.4)
    ns.create_tcl_fleet(net, 1, 40)
    ns.create_tcl_fleet(net, 2, 40)
    loads = ns.NormalLoads(net, mean=2.0, std=0.01, high=0.75)  # always at its maximum
    result = ns.simulate(
        net, [0.1] * 3 + [0.5] * 3, loads=loads, policy="opf", limits=ns.Limits(0.974)
    )
    steps = result.steps
    assert steps.p_mw[:3].to_numpy() == pytest.approx(0.1, abs=0.004)
    assert steps.min_vm_pu[3:].to_numpy() == pytest.approx(0.974, abs=4e-4)
    # The best choice fills the near bus first: 0.25 MW there, and what is left at the far one.
    assert steps.p_mw[3:].to_numpy() == pytest.approx(
        0.25 + (0.974 * 0.026 - 0.018 - 0.005) / 0.04, abs=0.02
    )
    hurried = ns.simulate(net, [0.5] * 2, loads=loads, policy="opf", opf_time_limit_s=1e-9)
    assert hurried.steps.status.tolist() == ["infeasible"] * 2


@pytest.mark.parametrize(
    ("load_mw", "words"),
    [(1.4, "every device off, bus 1 is at 0.94"), (-2.0, "every device on, bus 1")],
)
def test_a_hopeless_net_is_named_before_the_run(load_mw, words):
    net = chain(load_mw=load_mw)
    ns.create_tcl_fleet(net, 1, 5)
    with pytest.warns(ns.NetSafeWarning, match=words):
        result = ns.simulate(net, [0.01] * 3)
    assert result.steps.command.tolist() == [-np.sign(load_mw)] * 3


@pytest.mark.skipif(os.name != "posix", reason="prints through libc")
def test_what_the_milp_solver_prints_stays_out_of_the_output(monkeypatch, capfd):
    milp, libc = optimize.milp, ctypes.CDLL(None)
    monkeypatch.setattr(optimize, "milp", lambda *a, **k: (libc.puts(b"stray"), milp(*a, **k))[1])
    ns.create_tcl_fleet(net := chain(), 1, 5)
    ns.simulate(net, [0.01], policy="opf")
    libc.fflush(None)
    assert capfd.readouterr().out == ""


def test_a_series_is_sampled_at_each_step():
    ns.create_tcl_fleet(net := chain(), 1, 5)
    steps = ns.simulate(
        net, pd.Series(np.arange(15) / 1e3, np.arange(15) * 2), policy="tracking"
    ).steps
    assert steps.reference_mw.tolist() == [0, 0.005, 0.01]


def test_the_pjm_score_rewards_accuracy_speed_and_precision():
    signal = ns.synthetic_signal(2).to_numpy()[::5]
    assert pjm_score(signal, signal, 10) == pytest.approx(1)
    assert pjm_score(signal, signal / 2, 10) == pytest.approx((1 + 1 + 0.5) / 3)
    assert pjm_score(signal, 0 * signal, 10) == 0
    assert 0.6 < pjm_score(signal[6:], signal[:-6], 10) < 0.85
    assert longest_stretch(np.array([1, 0, 1, 1, 1, 0, 1], bool)) == 3


def test_the_synthetic_signal_resembles_the_real_days(data_file):
    def traits(signal):
        return [
            signal.std(),
            signal.diff().abs().mean() * 1800,
            *(signal.autocorr(lag) for lag in (15, 30, 90, 225)),
        ]

    real = np.mean(
        [
            traits(ns.read_regulation_signal(data_file(f"regd_2020-07-{day}.csv")))
            for day in (16, 17, 22)
        ],
        axis=0,
    )
    assert traits(ns.synthetic_signal(200, seed=3)) == pytest.approx(real, rel=0.06, abs=0.05)
