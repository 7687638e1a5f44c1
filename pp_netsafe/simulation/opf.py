"""The paper's OPF benchmark, equation (17): one party sees all and sets each mode by a MILP.

It minimises |fleet power − reference|. Each device's temperature stays in its dead-band, and the
linearised limits hold with every uncontrolled load at its worst. Where comfort and the limits
cannot both be met, comfort wins, the violation is minimised, and the step is "infeasible". Where
HiGHS has no solution within the time limit, the devices are left to their thermostats.
"""

import contextlib
import ctypes
import os
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import optimize, sparse

from pp_netsafe.common.arrays import Bools, Floats
from pp_netsafe.errors import InputError
from pp_netsafe.grid import FlowResult
from pp_netsafe.messages import CommandSet
from pp_netsafe.simulation.loop import Decision
from pp_netsafe.simulation.plant import Plant

MAX_DEVICES, MAX_BUSES = 5000, 1000
# HiGHS stops at a relative gap. A constant in the objective makes that about half a device.
_GAP, _CONSTANT = 0.01, 50.0
_PENALTY = 1e3  # for using up one device's worth of a limit, against missing the reference by one


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """Drop what C code prints. No option stops HiGHS's stray messages, which would spoil JSON."""
    kept, nowhere = os.dup(1), os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, 1)
    try:
        yield
    finally:
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)
        os.close(nowhere)


def _each_phase(flow: FlowResult) -> list[FlowResult]:
    """Return flows that have one phase's results on all. The worst phase is not linear in power."""
    if flow.vm_pu.ndim == 2:
        return [flow]
    names = ["vm_pu", *(f"{table}_loading_percent" for table in ("line", "trafo", "trafo3w"))]
    return [
        replace(flow, **{name: getattr(flow, name)[..., [k] * 3] for name in names})
        for k in range(3)
    ]


class Opf:
    """Steps a plant by the MILP. Powers are in units of the mean device."""

    def __init__(self, plant: Plant, time_limit_s: float) -> None:
        grid, n_devices = plant.sites.grid, len(plant.rows)
        n_buses = int(grid.topology.node_of_bus.max()) + 1 if grid.three_phase else grid.n_nodes
        if n_devices > MAX_DEVICES or n_buses > MAX_BUSES:
            raise InputError(
                f"policy='opf' takes at most {MAX_DEVICES:,} devices and {MAX_BUSES:,} buses; this "
                f"net has {n_devices:,} and {n_buses:,}. Use policy='netsafe'."
            )
        self._plant, self._time_limit_s = plant, time_limit_s
        self._unit_mw = plant.devices.thermal.rated[0].mean()

    def step(
        self, count: int, time_s: float, reference_mw: float, load: Floats, shift: Floats | None
    ) -> Decision:
        """Take the devices to `time_s`. The arguments are those of `ClosedLoop.step`."""
        devices = self._plant.devices
        outdoor_c = self._plant.outdoor_c(time_s - devices.dt_s)
        was_on, uncommanded = devices.on, devices.uncommanded(outdoor_c)
        must_run = devices.drift(uncommanded.need, False, outdoor_c) > 1
        must_rest = devices.drift(uncommanded.need, True, outdoor_c) < 0
        # A step so long that either mode leaves the band is left to the thermostat.
        settled = np.where(uncommanded.free & (must_run != must_rest), must_run, uncommanded.on)
        free = uncommanded.free & ~must_run & ~must_rest
        on, feasible = self._solve(time_s, reference_mw, settled, free)
        devices.advance(uncommanded, on)
        allowed = CommandSet(-1.0, 1.0, "bounded" if feasible else "infeasible", 1.0, 0)
        return Decision(np.nan, allowed, None, was_on, uncommanded)

    def _linearise(self, time_s: float, fixed: Floats) -> tuple[Floats, Floats]:
        """Return (rows, sites) slopes and (rows,) room, for slopes @ extra site power ≤ room."""
        sites = self._plant.sites
        ends = sites.padded(sites.view.extremes(time_s))
        nudge = np.einsum(
            "ps,st->pst", sites.rated / np.maximum(sites.rated[0], 1e-30), np.eye(len(sites))
        )
        slopes, room = [], []
        for worst in (ends.max(axis=2), ends.min(axis=2)):
            base = fixed[:, None]
            fleets = np.concatenate([base, base + self._unit_mw * nudge], axis=1)
            flow = sites.solve(worst[:, None], fleets=fleets)
            excess = np.hstack(
                [part for one in _each_phase(flow) for part in sites.limits.excess(one).values()]
            )
            limited = np.isfinite(excess).all(axis=0)
            slopes.append((excess[1:] - excess[0]).T[limited])
            room.append(-excess[0, limited])
            if not flow.converged.all():  # nothing more may run
                slopes.append(np.ones((1, len(sites))))
                room.append(np.array([-1.0]))
        return np.vstack(slopes), np.concatenate(room)

    def _solve(
        self, time_s: float, reference_mw: float, settled: Bools, free: Bools
    ) -> tuple[Bools, bool]:
        plant = self._plant
        fixed = plant.by_site(settled & ~free)
        size = plant.devices.thermal.rated[0, free] / self._unit_mw
        n_free, n_sites = len(size), len(plant.sites)
        slopes, room = self._linearise(time_s, fixed)
        most = plant.by_site(free)[0] / self._unit_mw
        scale = abs(slopes).max(axis=1, initial=0.0)
        can_bind = (np.maximum(slopes, 0) @ most > room) & (scale > 1e-12)
        slopes, room = slopes[can_bind] / scale[can_bind, None], room[can_bind] / scale[can_bind]

        # Variables: each free device's mode, the power at each site, the miss, the violation.
        gather = sparse.csr_array(plant.to_sites[:, np.flatnonzero(free)] * size)
        target = (reference_mw - fixed[0].sum()) / self._unit_mw
        on_sites = np.vstack([np.ones(n_sites), -np.ones(n_sites), slopes])
        slack = np.array([[-1.0, 0.0]] * 2 + [[0.0, -1.0]] * len(room))
        matrix = sparse.block_array(
            [
                [gather, -sparse.eye_array(n_sites), None],
                [None, sparse.csr_array(on_sites), sparse.csr_array(slack)],
            ]
        )
        upper = np.concatenate([np.zeros(n_sites), [target - _CONSTANT, -target - _CONSTANT], room])
        lower = np.concatenate([np.zeros(n_sites), np.full(2 + len(room), -np.inf)])
        with _silenced():
            result = optimize.milp(
                np.concatenate([np.zeros(n_free + n_sites), [1.0, _PENALTY]]),
                integrality=np.arange(n_free + n_sites + 2) < n_free,
                bounds=optimize.Bounds(
                    0, np.concatenate([np.ones(n_free), np.full(n_sites + 2, np.inf)])
                ),
                constraints=optimize.LinearConstraint(matrix.tocsc(), lower, upper),
                options={"time_limit": self._time_limit_s, "mip_rel_gap": _GAP, "presolve": False},
            )
        if result.x is None:
            return settled, False
        on = settled.copy()
        on[free] = result.x[:n_free] > 0.5
        return on, bool(result.x[-1] < 1e-6)
