"""The schedule of operating envelopes, interval by interval."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common import checks
from pp_netsafe.common.seeds import checked_seed
from pp_netsafe.common.series import timeline
from pp_netsafe.errors import InputError
from pp_netsafe.fleet import with_fleet_tables
from pp_netsafe.grid import Limits
from pp_netsafe.loads import LoadModel, NormalLoads, Sites, active_fleets, require_flexible
from pp_netsafe.messages import Ranges
from pp_netsafe.simulation import Plant
from pp_netsafe.utility import FAIRNESS, Settings, SteadyEnvelopes

MAX_ROWS = 5_000_000  # of the schedule


def operating_envelopes(
    net: pandapowerNet,
    loads: LoadModel | None = None,
    *,
    hours: float = 24,
    interval_s: float = 900,
    limits: Limits | None = None,
    epsilon: float = 0.05,
    beta: float = 1e-3,
    fairness: str = "equal",
    requests: pd.DataFrame | None = None,
    seed: int | None = 0,
    three_phase: bool | None = None,
    ambient_c: float | pd.Series | None = None,
) -> pd.DataFrame:
    """Return a range of power for each flexible row and interval, from the load model's start on.

    Whatever each row does inside its range, the chance that any limit is broken in an interval is
    at most `epsilon`, with confidence 1 − `beta`. That chance is over the other load, as a mean
    over the interval or over the step of its history, whichever is longer. Any fleets are at their
    baseline.

    The table has `start_s`, `end_s`, `aggregator`, `element_type`, `element`, `min_p_mw`,
    `max_p_mw`, `status`, `risk_bound`, and the limits that hold a row back: `binding_min` and
    `binding_max`. `status` is "free" if the row has all that it asked for, and else "bounded". It
    is "infeasible" if not even the guarantees are certified. They are then granted alone, at that
    `risk_bound`.

    Args:
        fairness: "equal" lets all ranges grow together until a limit stops them. "proportional"
            has the largest product of their widths, and "total" the largest sum.
        requests: a table with `element_type`, `element`, `min_p_mw`, `max_p_mw`, and the `start_s`
            of an interval. No row gets more than it asks for. One that is absent asks for all.
        three_phase: as in `Utility`.
        ambient_c: the outdoor temperature, for the fleets' baseline.
    """
    settings = Settings(
        epsilon=epsilon, beta=beta, seed=checked_seed(seed), three_phase=three_phase
    )
    found = each_interval(
        net, loads, limits or Limits(), settings, hours=hours, interval_s=interval_s,
        fairness=fairness, requests=requests, ambient_c=ambient_c,
    )  # fmt: skip
    return pd.concat(list(found), ignore_index=True)


def each_interval(
    net: pandapowerNet, loads: LoadModel | None, limits: Limits, settings: Settings, *,
    hours: float, interval_s: float, fairness: str, requests: pd.DataFrame | None = None,
    ambient_c: float | pd.Series | None = None,
) -> Iterator[pd.DataFrame]:  # fmt: skip
    """Yield the table of `operating_envelopes` for one interval after another."""
    checks.net(net)
    interval_s, hours = checks.positive("interval_s", interval_s), checks.positive("hours", hours)
    fairness, flexible = checks.choice("fairness", fairness, FAIRNESS), require_flexible(net)
    if (n_intervals := math.ceil(3600 * hours / interval_s - 1e-9)) * len(flexible) > MAX_ROWS:
        raise InputError(
            f"{n_intervals:,} intervals of {len(flexible):,} flexible rows are more than the limit "
            f"of {MAX_ROWS:,} envelopes. Ask for fewer hours, or for longer intervals."
        )
    asked = Ranges("requests", requests, flexible)
    fleets, model = active_fleets(net, settings.three_phase), loads or NormalLoads(net)
    sites = Sites(net, model, fleets, limits, settings.three_phase)
    outdoor = None if ambient_c is None else timeline("ambient_c", ambient_c)
    plant = None
    if len(fleets):
        plant = Plant(with_fleet_tables(net), sites, settings.dt_s, outdoor, true_phases=False)
    envelopes = SteadyEnvelopes(sites, settings, fairness)
    for start_s in (interval_s * np.arange(n_intervals)).tolist():
        end_s = start_s + interval_s
        duty = plant.fleet_duty((start_s + end_s) / 2) if plant else np.zeros(0)
        yield envelopes.during(start_s, end_s, duty, asked.during(start_s, end_s).range_mw)
