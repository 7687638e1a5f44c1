"""A closed-loop run, without pandapower's time-series loop."""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandapower import pandapowerNet

from pp_netsafe.aggregator import AnyAggregator
from pp_netsafe.common import checks
from pp_netsafe.common.arrays import Floats
from pp_netsafe.common.series import per_step, timeline
from pp_netsafe.errors import InputError
from pp_netsafe.fleet import restore_lost_fleets
from pp_netsafe.grid import Limits, checked_sensors, warn_if_unbalanced
from pp_netsafe.loads import LoadModel, NormalLoads, Sites, require_fleets
from pp_netsafe.simulation.audit import Auditor
from pp_netsafe.simulation.loop import ClosedLoop, Decision, warn_if_hopeless
from pp_netsafe.simulation.opf import Opf
from pp_netsafe.simulation.plant import Plant
from pp_netsafe.simulation.replay import ReplayedLoad
from pp_netsafe.simulation.result import Recorder, SimulationResult, is_cut
from pp_netsafe.simulation.sensors import FewSensors
from pp_netsafe.simulation.true_load import LoadProcess, SourceDrift
from pp_netsafe.utility import Settings, UtilityCore

POLICIES = ("tracking", "netsafe", "opf")
MAX_REPLAYS = 1_000_000


def simulate(
    net: pandapowerNet,
    reference_mw: pd.Series | ArrayLike,
    *,
    loads: LoadModel | None = None,
    policy: str = "netsafe",
    limits: Limits | None = None,
    epsilon: float = 0.05,
    beta: float = 1e-3,
    dt_s: float = 10,
    seed: int | None = 0,
    method: str = "exact",
    estimator: str = "filter",
    n_scenarios: int | None = None,
    ambient_c: float | pd.Series | None = None,
    aggregator: AnyAggregator | None = None,
    assumed_loads: LoadModel | Literal["none"] | None = None,
    broadcast_loss: float = 0.0,
    audit_replays: int = 0,
    opf_time_limit_s: float = 5.0,
    progress: Callable[[], object] | None = None,
    sensors: pd.DataFrame | None = None,
    actual: pd.DataFrame | None = None,
    source_std_pu: float = 0.0,
    three_phase: bool | None = None,
    forecast_std: float | None = None,
) -> SimulationResult:
    """Run the net's fleets against `reference_mw`. The net is not changed.

    Runs with one seed share their devices and their load draws, whatever the policy.

    Args:
        reference_mw: the fleets' total power to follow: a Series indexed by seconds, or one value
            a step.
        loads: the uncontrolled load; by default `NormalLoads(net)`.
        policy: "netsafe" keeps to the utility's bound, "tracking" ignores the net, and "opf" is
            the paper's all-seeing MILP, with `opf_time_limit_s` for each step.
        ambient_c: the outdoor temperature, as a number or a Series over seconds.
        aggregator: your own, in place of the built-in one.
        assumed_loads: what the utility believes, where that differs from `loads`. With "none" it
            has no model, as a `Utility` with `loads=None`.
        broadcast_loss: the chance that a step's command reaches no device.
        audit_replays: how often to replay each step at which the bound cuts the command, to
            measure its true risk.
        progress: called after each step.
        sensors: what the utility measures, as in `Utility`. The run adds each sensor's noise.
        actual: the true uncontrolled load, as a table like the history of `FittedLoads`. `loads`
            is then only the utility's belief, and with `None` it has no model. The run starts at
            the first row, or for a `FittedLoads` when the table's clock first shows its `start`.
        source_std_pu: the spread with which the source's voltage drifts, which the utility knows.

    The other options are those of `Utility`.
    """
    checks.net(net)
    started = time.perf_counter()
    policy = checks.choice("policy", policy, POLICIES)
    settings = Settings.of_arguments(locals())
    sensors = None if sensors is None else checked_sensors(net, sensors)
    reference = per_step("reference_mw", reference_mw, settings.dt_s)
    loss = checks.number("broadcast_loss", broadcast_loss, 0, 1)
    n_replays = checks.whole("audit_replays", audit_replays, 0, MAX_REPLAYS)
    time_limit_s = checks.positive("opf_time_limit_s", opf_time_limit_s)
    limits = limits or Limits()
    world = World.of(net, loads, limits, settings, ambient_c)
    net, plant, sites = world.net, world.plant, world.plant.sites
    if three_phase is None and not sites.three_phase:
        warn_if_unbalanced(net)
    believed = assumed_loads or (sites.loads if actual is None else loads)
    if isinstance(believed, str):
        checks.choice("assumed_loads", believed, ("none",))
        believed = None
    if actual is not None:
        world = replace(
            world, process=ReplayedLoad(net, sites, actual, settings.dt_s, len(reference))
        )

    utility = auditor = meters = None
    if policy == "netsafe":
        utility = UtilityCore(net, sites.fleets, believed, limits, settings, sensors)
        if sensors is not None:
            meters = FewSensors(net, sites, sensors, settings.dt_s, settings.seed)
        if _buses(utility.sites) != _buses(sites):
            raise InputError("assumed_loads and loads must be made from the same net.")
    if policy == "opf":
        step = Opf(plant, time_limit_s).step
    else:
        aggregator = aggregator or plant.own_aggregator(net)
        loop = ClosedLoop(
            plant, aggregator, utility.bound if utility else None, settings.seed, loss, meters
        )
        step = loop.step
        if n_replays:
            auditor = Auditor(loop, world.process, world.source, settings.seed, n_replays)
    times = np.unique(np.linspace(0, len(reference) - 1, 25).round()) * settings.dt_s
    usual = sites.median if actual is None else partial(world.process.power, sites)
    warn_if_hopeless(sites, ((time_s, usual(time_s)) for time_s in times))

    steps, elements = world.run(step, reference, auditor, progress)
    outdoors = {plant.outdoor_c(time_s) for time_s in times}
    return SimulationResult(
        policy=policy,
        epsilon=settings.epsilon if utility else None,
        dt_s=settings.dt_s,
        n_devices=len(plant.rows),
        baseline_mw=float(np.mean([plant.devices.thermal.baseline_mw(c).sum() for c in outdoors])),
        seconds=time.perf_counter() - started,
        steps=steps,
        elements=elements,
    )


def _buses(sites: Sites) -> set[tuple[int, bool]]:
    return set(zip(sites.bus.tolist(), sites.is_sgen.tolist(), strict=True))


@dataclass(frozen=True)
class World:
    """A copy of the net, its devices, its uncontrolled load and its sources."""

    net: pandapowerNet
    plant: Plant
    process: LoadProcess | ReplayedLoad
    source: SourceDrift

    @classmethod
    def of(
        cls,
        net: pandapowerNet,
        loads: LoadModel | None,
        limits: Limits,
        settings: Settings,
        ambient_c: float | pd.Series | None = None,
    ) -> "World":
        """Return the world at the step before the first."""
        fleets, net = require_fleets(net, settings.three_phase), copy.deepcopy(net)
        restore_lost_fleets(net)
        loads = NormalLoads(net) if loads is None else loads
        sites = Sites(net, loads, fleets, limits, settings.three_phase)
        outdoor = None if ambient_c is None else timeline("ambient_c", ambient_c)
        plant = Plant(net, sites, settings.dt_s, outdoor)
        if outdoor is not None:
            plant.settle(settings.seed)
        source = SourceDrift(sites, settings.source_std_pu, settings.dt_s, settings.seed)
        return cls(net, plant, LoadProcess(sites.view, settings.dt_s, settings.seed), source)

    def run(
        self,
        step: Callable[[int, float, float, Floats, Floats | None], Decision],
        reference_mw: Floats,
        auditor: Auditor | None = None,
        progress: Callable[[], object] | None = None,
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Take a `step` for each reference value. Return the run by step and by element."""
        sites, dt_s = self.plant.sites, self.plant.devices.dt_s
        recorder, load = Recorder(self.net, self.plant), self.process.power(sites, -dt_s)
        for count, reference in enumerate(reference_mw.tolist()):
            time_s, true_risk = count * dt_s, np.nan
            decision = step(count, time_s, reference, load, self.source.shift)
            if auditor and is_cut(decision):
                true_risk = auditor.true_risk(count, time_s, decision)
            self.process.advance(count)
            self.source.advance(count)
            load = self.process.power(sites, time_s)
            recorder.add(time_s, reference, decision, load, self.source.shift, true_risk)
            if progress:
                progress()
        return recorder.tables()
