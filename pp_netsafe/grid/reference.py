"""The flow that OpenDSS found when a net was read. The net keeps it, to be compared with ours."""

from collections.abc import Mapping

import numpy as np
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Floats
from pp_netsafe.grid import model
from pp_netsafe.grid.results import NotConvergedError

_VOLTAGES = [f"opendss_{phase}_kv" for phase in model.CONNECTIONS]
_SETTINGS = ("in_service", "closed", "tap_pos", "step", "vm_pu", "va_degree", "max_i_ka", "df")
_DEAD_PU = 0.25  # an open phase has only what its neighbours induce


def keep_reference(net: pandapowerNet, voltages: Mapping[tuple[str, int], complex]) -> None:
    """Keep the kV to earth at each bus's name and node, as the flow of the net as it now is."""
    kv = np.array(
        [[voltages.get((bus, node), np.nan) for node in (1, 2, 3)] for bus in net.bus.name]
    )
    net.bus[_VOLTAGES] = abs(np.hstack([kv, (kv - np.roll(kv, -1, axis=1)) / np.sqrt(3)]))
    net["opendss"] = {"state": _state(net).tolist() if voltages else None}


def reference_errors(solved: pandapowerNet) -> tuple[float, float]:
    """Return how far a net's `res_*_3ph` are from OpenDSS's: in pu, and in points of loading."""
    state = (solved.get("opendss") or {}).get("state")
    if state is None:
        raise NotConvergedError(
            "OpenDSS has not solved this net, so there is nothing to compare with."
        )
    if len(state) != len(now := _state(solved)) or not np.allclose(state, now, 1e-10, 1e-12):
        raise NotConvergedError(
            "The net has changed since OpenDSS solved it, so there is nothing to compare with. "
            "Check the script itself."
        )
    ours = solved.res_bus_3ph[[f"vm_{phase}_pu" for phase in model.CONNECTIONS]].to_numpy()
    theirs = solved.bus[_VOLTAGES].to_numpy(float) * np.sqrt(3) / solved.bus[["vn_kv"]].to_numpy()
    # Without a neutral, the voltages to earth hang on stray capacitance, and nothing uses them.
    is_used = solved.bus[["neutral"]].notna().to_numpy() == (np.arange(6) < 3)
    lost = np.where(
        np.isnan(ours[:, :3]).all(axis=1, keepdims=True) & (theirs > _DEAD_PU), np.inf, 0
    )
    loadings = [
        solved[f"res_{table}_3ph"].loading_percent - solved[table].opendss_loading_percent
        for table in ("line", "trafo")
        if len(solved[table])
    ]
    return (
        float(np.fmax(abs(ours - theirs), lost)[is_used].max(initial=0)),
        float(np.fmax.reduce(abs(np.concatenate([[0.0], *loadings])))),
    )


def _state(net: pandapowerNet) -> Floats:
    """Return sums that change with any power or setting, and that survive `to_json`."""
    parts = [model.power_by_terminal(net, True).view(float), *model.read_terminals(net)[2:3]]
    for table in ("bus", "switch", *model.primitives.ENDS):
        parts += [model.optional(net, table, name, 0.0) for name in _SETTINGS]
    return np.array([np.cos(np.arange(part.size)) @ part.ravel() for part in parts])
