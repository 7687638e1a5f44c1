"""One closed-loop step, as in the paper's Section II: reading → command set → command → devices.

`simulate` and the pandapower controller both call `ClosedLoop.step`.
"""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_netsafe.aggregator import AnyAggregator
from pp_netsafe.common import checks
from pp_netsafe.common.arrays import Bools, Floats
from pp_netsafe.common.seeds import Stream, generator
from pp_netsafe.errors import InputError, NetSafeWarning
from pp_netsafe.fleet import Uncommanded
from pp_netsafe.loads import Sites
from pp_netsafe.messages import CommandSet, FleetReport, MeterReading
from pp_netsafe.simulation.plant import Plant
from pp_netsafe.simulation.sensors import EveryBus, FewSensors

Bound = Callable[[MeterReading, FleetReport], CommandSet]
UNBOUNDED = CommandSet(-1.0, 1.0, "free", 1.0, 0)


@dataclass(frozen=True)
class Decision:
    """What happened in one step."""

    command: float
    command_set: CommandSet
    report: FleetReport | None
    was_on: Bools
    uncommanded: Uncommanded


class ClosedLoop:
    """The two parties and the devices. Without a `bound`, every command is allowed."""

    def __init__(
        self,
        plant: Plant,
        aggregator: AnyAggregator,
        bound: Bound | None,
        seed: int,
        broadcast_loss: float = 0.0,
        sensors: FewSensors | None = None,
    ) -> None:
        refuse_unless_aggregator(aggregator)
        self.plant, self.aggregator = plant, aggregator
        self._meters = sensors or EveryBus(plant.sites)
        self._bound, self._seed, self._broadcast_loss = bound, seed, broadcast_loss

    def step(
        self,
        count: int,
        time_s: float,
        reference_mw: float,
        load: Floats,
        shift: Floats | None = None,
    ) -> Decision:
        """Take the devices to `time_s`.

        `load` is the last step's uncontrolled power by site, and `shift` that of the sources.
        """
        plant, devices = self.plant, self.plant.devices
        then_s = time_s - devices.dt_s
        outdoor_c = plant.outdoor_c(then_s)
        weather = {} if outdoor_c is None else {"ambient_c": outdoor_c}
        self.aggregator.observe(devices.p_mw(), **weather)
        report = self.aggregator.report(then_s)
        if not isinstance(report, FleetReport):
            raise InputError("The aggregator's report() must return a FleetReport.")
        allowed = UNBOUNDED
        if self._bound:
            allowed = self._bound(self._meters.read(then_s, load, shift, plant.power()), report)
        command = self.aggregator.command(reference_mw, allowed.for_aggregator())
        command = checks.number("The aggregator's command", command, -1, 1)

        was_on, uncommanded = devices.on, devices.uncommanded(outdoor_c)
        devices.advance(
            uncommanded,
            uncommanded.modes(command, self.draws(generator(self._seed, Stream.SWITCHING, count))),
        )
        return Decision(command, allowed, report, was_on, uncommanded)

    def draws(self, rng: np.random.Generator, *replays: int) -> Floats:
        """Return each device's uniform draw. If the broadcast is lost it is 1, and none obeys."""
        draws = rng.random((*replays, len(self.plant.rows)))
        if self._broadcast_loss:
            draws[rng.random((*replays, 1))[..., 0] < self._broadcast_loss] = 1.0
        return draws


def refuse_unless_aggregator(aggregator: Any) -> None:
    """Raise unless `aggregator` has the methods that the loop calls."""
    if not all(
        callable(getattr(aggregator, name, None)) for name in ("observe", "report", "command")
    ):
        raise InputError("aggregator must have the methods observe, report and command.")


def warn_if_hopeless(sites: Sites, loads: Iterable[tuple[float, Floats]]) -> None:
    """Warn where a limit is broken whatever the devices do, at any (time, uncontrolled power)."""
    all_on = sites.rated * sites.n_devices
    for time_s, load in loads:
        flow = sites.solve(load[:, None], fleets=np.stack([0 * all_on, all_on], axis=1))
        off, on = (sites.limits.broken(flow, scenario) for scenario in (0, 1))
        found = [] if flow.converged[0] else ["the flow does not converge with every device off"]
        if sites.three_phase:  # load on one phase raises another's voltage, so neither end is best
            off = {key: words for key, words in off.items() if key in on or not flow.converged[1]}
            on = {key: words for key, words in on.items() if key in off}
        for (limit, table), words in off.items():
            if limit != "max_vm_pu" and (
                limit == "min_vm_pu" or (limit, table) in on or not flow.converged[1]
            ):
                found.append(f"with every device off, {words}")
        if ("max_vm_pu", "bus") in on:
            found.append(f"with every device on, {on['max_vm_pu', 'bus']}")
        if found:
            warnings.warn(
                f"No command can keep the limits at {time_s:g} s: {'; '.join(found)}. "
                "Lower the load or the generation, or widen the limits.",
                NetSafeWarning,
                stacklevel=3,
            )
            return
