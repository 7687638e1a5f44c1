"""The bound of a utility that knows every device's true state. No real utility can have it."""

import copy
from dataclasses import replace

import numpy as np

from pp_netsafe.common.seeds import Stream, sequence
from pp_netsafe.common.series import per_step
from pp_netsafe.grid import sum_at
from pp_netsafe.simulation.audit import Auditor
from pp_netsafe.simulation.loop import ClosedLoop
from pp_netsafe.simulation.replay import ReplayedLoad
from pp_netsafe.simulation.result import SimulationResult
from pp_netsafe.simulation.run import World
from pp_netsafe.utility.certificate import Workspace, exact_bound
from pp_netsafe.utility.commands import broadcast_flows, command_set
from pp_netsafe.utility.estimation import CountRows
from pp_netsafe.utility.settings import Settings


def simulate_knowing_states(
    net, reference_mw, *, loads, limits, seed, audit_replays, epsilon=0.05, dt_s=10, actual=None,
    source_std_pu=0.0,
):  # fmt: skip
    """Run as `simulate` does, for loads without persistence.

    With `actual`, this is the *seer*, which also knows the next load and source voltage.
    """
    settings = Settings(epsilon=epsilon, seed=seed, dt_s=dt_s, source_std_pu=source_std_pu)
    world, reference = (
        World.of(net, loads, limits, settings),
        per_step("reference", reference_mw, dt_s),
    )
    if actual is not None:
        truth = ReplayedLoad(net, world.plant.sites, actual, dt_s, len(reference))
        world = replace(world, process=truth)
    plant, sites, workspace = world.plant, world.plant.sites, Workspace()
    estimator = CountRows(sites)

    def count(marked):
        return plant.to_sites.sign() @ marked

    def bound(reading, report):
        time_s = reading.time_s
        # It knows the mode that each device takes without a command, and which will listen.
        ahead = plant.devices.uncommanded()
        n_on = count(ahead.on)
        belief, shares = np.zeros_like(estimator.blank), np.zeros((4, len(sites)))
        fits = np.flatnonzero(estimator.count.sum(axis=0) == n_on[estimator.site_of_row])
        rows = fits[np.unique(estimator.site_of_row[fits], return_index=True)[1]]
        belief[rows] = [1, 0, 0, 1, 1]
        for row, mode in ((2, ~ahead.on), (3, ahead.on)):
            shares[row] = count(mode & ~ahead.free) / np.maximum(count(mode), 1)
        table = sites.table(time_s + dt_s)
        if actual is not None:
            table = 0 * table + truth.power(sites, time_s + dt_s)[..., None]
        offset = [1, 1j] @ (plant.by_site(ahead.on) - estimator.states["power"][rows].T)
        fixed, groups = (
            sites.fixed + sum_at(sites.node, offset, len(sites.fixed)),
            estimator.groups.copy(),
        )
        groups["rated_std"] = 0  # the offset has the true ratings
        if source_std_pu:
            (source := copy.copy(world.source)).advance(round(time_s / dt_s) + 1)
            fixed[sites.source_inputs] = source.shift
        outlook = estimator.outlook(belief, table)._replace(groups=groups, fixed=fixed, tie=0.0)
        flows = broadcast_flows(sites, (outlook, outlook), shares[:, sites.groups.site], workspace)
        keys = sequence(seed, Stream.UTILITY, round(time_s / settings.dt_s) + 1).generate_state(4)
        return command_set(
            exact_bound(flows, keys.reshape(2, 2), settings.constraint), sites.limits
        )

    loop = ClosedLoop(plant, plant.own_aggregator(world.net), bound, seed)
    auditor = (
        None if source_std_pu else Auditor(loop, world.process, world.source, seed, audit_replays)
    )
    tables = world.run(loop.step, reference, auditor)
    baseline_mw = plant.devices.thermal.baseline_mw().sum()
    return SimulationResult(
        "netsafe", epsilon, settings.dt_s, len(plant.rows), baseline_mw, 0, *tables
    )
