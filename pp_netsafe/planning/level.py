"""A level of load for a demonstration. A net's stored power is often a peak that breaks a limit."""

import numpy as np
from pandapower import pandapowerNet

from pp_netsafe import fleet
from pp_netsafe.errors import NetSafeError
from pp_netsafe.grid import Limits
from pp_netsafe.loads import LoadModel, Sites, active_fleets
from pp_netsafe.simulation import Plant

USUAL_SHARE, USUAL_STD = 0.25, 0.1
_USUAL_Q_PER_P = 0.25  # of an air conditioner, at a power factor of 0.97
# A limit that the net cannot meet at any level, or has no ratings for, is left out.
_USUAL_LIMITS = (Limits(), Limits(0.95, 1.05, None), Limits(0.95, None), Limits(0.95, None, None))


def demonstration_levels(net: pandapowerNet) -> tuple[float, float]:
    """Return shares of load and generation that follow from the net alone, and from no option."""
    is_unbalanced = len(net.asymmetric_load) or len(net.asymmetric_sgen)
    for three_phase in (True, False) if is_unbalanced else (False,):
        for limits in _USUAL_LIMITS:
            try:
                if levels := fitting_levels(net, limits, three_phase):
                    return levels
            except NetSafeError:
                continue  # the run itself refuses the net, if its own options cannot be met
    return 1.0, 1.0


def fitting_levels(
    net: pandapowerNet, limits: Limits, three_phase: bool | None, sgen_level: float | None = None
) -> tuple[float, float] | None:
    """Return the highest shares of load and generation that leave the fleets' baseline some room.

    A net without fleets is given room for ones of the usual size. None says that no level fits.
    """
    sites = Sites(net, LoadModel(net), active_fleets(net, three_phase), limits, three_phase)
    stored = sites.padded(sites.view.stated)
    baseline = np.outer([1, _USUAL_Q_PER_P], USUAL_SHARE * stored[0].clip(0) * ~sites.is_sgen)
    if len(sites.fleets):
        plant = Plant(fleet.with_fleet_tables(net), sites, 10.0, None)
        baseline = plant.by_site(plant.devices.thermal.cycle()[0])
    generation = np.linspace(1, 0, 11) if sgen_level is None else [sgen_level]
    pairs = np.array([(load, sgen) for sgen in generation for load in np.linspace(1, 0.1, 19)])
    pairs = pairs[np.argsort(-pairs.sum(axis=1), kind="stable")].round(6)
    safe = np.ones(len(pairs), bool)
    for swing in (-USUAL_STD / 2, USUAL_STD / 2):
        share = np.where(sites.is_sgen, pairs[:, 1:] * (1 - swing), pairs[:, :1] * (1 + swing))
        safe &= sites.limits.safe(sites.solve(stored[:, None] * share, fleets=baseline[:, None]))
    load, sgen = pairs[np.argmax(safe)].tolist()
    return (load, sgen) if safe.any() else None
