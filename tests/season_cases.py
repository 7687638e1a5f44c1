"""A capacity offer from four weeks of SimBench's profiles, judged by runpp on the week after."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import simbench

import pp_netsafe as ns

TIMES = pd.date_range("2016-01-01", periods=366 * 96, freq="15min")
MONDAYS = {"winter": "02-01", "spring": "04-25", "summer": "07-25", "autumn": "10-24"}
TABLES = ("load", "sgen", "storage")


@cache
def simbench_year(code):
    net = simbench.get_simbench_net(code)
    return net, simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)


class Season:
    """Heat pumps are added. The transformer may carry `room` times the load's 97 % quantile."""

    def __init__(self, code, season, room=1.15, *, tables=TABLES):
        stored, self._year = simbench_year(code)
        self.net = net = copy.deepcopy(stored)
        self.monday = pd.Timestamp(f"2016-{MONDAYS[season]}")
        self._first = TIMES.get_loc(self.monday)
        weeks = slice(self._first - 28 * 96, self._first)
        parts = {name: self._year[name, "p_mw"][weeks] for name in TABLES}
        self.history = pd.concat(
            [parts[name].set_axis(net[name].name, axis=1) for name in tables], axis=1
        ).set_axis(TIMES[weeks])
        ns.populate_tcl_fleets(net, 0.05, spec=ns.TclSpec.preset("heat_pump"))
        p_mw = parts["load"].sum(axis=1) + parts["storage"].sum(axis=1) - parts["sgen"].sum(axis=1)
        peak_mw = abs(p_mw + ns.baseline_mw(net)).quantile(0.97)
        percent = 100 * room * peak_mw / net.trafo.sn_mva.sum()
        self.limits = ns.Limits(0.9, 1.1, 100, max_trafo_loading_percent=percent)

    def offer(self, day):
        """The capacity table of the day that is so many after the Monday."""
        loads = ns.FittedLoads(self.net, self.history, start=self.monday + pd.Timedelta(days=day))
        return ns.regulation_capacity(self.net, loads, hours=24, limits=self.limits)

    def judged(self, tables, every=1):
        """Call on each hour's offer both ways, on each day that `tables` has one for."""
        net, rng, rows = copy.deepcopy(self.net), np.random.default_rng(0), []
        fleet = net.load.index[net.load.tcl_id.notna()]
        n, rated = net.tcl.n_devices.to_numpy(), net.tcl[["p_rated_mw", "q_rated_mvar"]].to_numpy()
        for day, table in tables.items():
            for quarter in range(0, 96, every):
                hour, row = table.iloc[quarter // 4], self._first + 96 * day + quarter
                for (name, column), frame in self._year.items():
                    net[name].loc[frame.columns, column] = frame.iloc[row] if frame.shape[1] else []
                for way in (1, -1) * int(hour.offer_mw > 0):
                    duty = (hour.baseline_mw + way * hour.offer_mw) / (n @ rated[:, 0])
                    on = rng.binomial(n, np.clip(duty, 0, 1))
                    net.load.loc[fleet, ["p_mw", "q_mvar"]] = on[:, None] * rated
                    pp.runpp(
                        net, numba=False, recycle={"bus_pq": True, "gen": False, "trafo": False}
                    )
                    is_safe = (
                        net.res_bus.vm_pu.between(0.9, 1.1).all()
                        and net.res_line.loading_percent.max() <= 100
                        and net.res_trafo.loading_percent.max()
                        <= self.limits.max_trafo_loading_percent
                    )
                    binds = not str(hour.up_limit if way > 0 else hour.down_limit).startswith(
                        "every"
                    )
                    rows.append({"way": way, "binds": binds, "is_unsafe": not is_safe})
        return pd.DataFrame(rows, columns=["way", "binds", "is_unsafe"])
