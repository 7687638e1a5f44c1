"""The true risk of a step, from replays that share nothing with the utility's scenarios."""

import numpy as np
from scipy import sparse

from pp_netsafe.common.seeds import Stream, generator
from pp_netsafe.simulation.loop import ClosedLoop, Decision
from pp_netsafe.simulation.replay import ReplayedLoad
from pp_netsafe.simulation.true_load import LoadProcess, SourceDrift

_CELLS = 2_000_000  # replays × (devices + nodes) held at once


class Auditor:
    """Replays steps from the devices' true state, and that of the load and the source."""

    def __init__(
        self,
        loop: ClosedLoop,
        process: LoadProcess | ReplayedLoad,
        source: SourceDrift,
        seed: int,
        n_replays: int,
    ) -> None:
        self._source = source
        self._loop, self._process, self._seed, self._n_replays = loop, process, seed, n_replays
        plant = loop.plant
        self._to_sites = [
            sparse.csr_array(plant.to_sites * rated) for rated in plant.devices.thermal.rated
        ]
        self._batch = max(_CELLS // (len(plant.rows) + plant.sites.grid.n_nodes), 1)

    def true_risk(self, step: int, time_s: float, decision: Decision) -> float:
        """Return the share of unsafe replays of `decision`. Call it before the load moves on."""
        sites, rng, n_safe = self._loop.plant.sites, generator(self._seed, Stream.AUDIT, step), 0
        for done in range(0, self._n_replays, self._batch):
            size = min(self._batch, self._n_replays - done)
            on = decision.uncommanded.modes(decision.command, self._loop.draws(rng, size)).T.astype(
                float
            )
            power = self._process.replays(sites, time_s, rng, size)
            fleets = np.array([(matrix @ on).T for matrix in self._to_sites])
            flow = sites.solve(power, self._source.following(rng, size), fleets=fleets)
            n_safe += int(sites.limits.safe(flow).sum())
        return 1 - n_safe / self._n_replays
