"""Operating envelopes on measured load, judged by power flows that are not ours.

    python benchmarks/envelopes.py {schedule,live,lv28,charging} --data FOLDER

The folder has homes.csv.gz, ev/sorensen2021_sessions.csv and opendss/lv28/.
"""

import argparse
import itertools
import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from feeder_judge import Judge
from pandapower.networks import ieee_european_lv_asymmetric

import pp_netsafe as ns

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import opendss_cases
from phase_cases import P_COLUMNS, Q_COLUMNS
from replay_cases import house_days, measured_homes

LIMITS = ns.Limits(0.94, 1.10, 100)
STEP_S, STEPS, HISTORY_DAYS = 900, 96, 28
CHARGER_KW, PV_KW, FIXED_KW = 11.0, 10.0, 4.2
KVA_PER_KW = 1 + 1j * np.tan(np.arccos(0.95))  # of a home
SENSOR_KW = 0.5


class Street:
    """The European feeder, with history from half of the house-days, and days from the other half.

    Use and its limits are in kW of consumption for each flexible row.
    """

    def __init__(self, data, source, seed, *, pv_share=0.6):
        self.net = net = ieee_european_lv_asymmetric()
        self.rng, self.seed, homes = np.random.default_rng(seed), seed, net.asymmetric_load
        bus, phase = homes.bus.to_numpy(), homes[P_COLUMNS].to_numpy().argmax(axis=1)
        self.judge, self.n_homes = Judge(net, bus, phase, LIMITS), len(bus)
        house = self.rng.permutation(measured_homes(data / "homes.csv.gz", source))
        self.seen, self._unseen = np.array_split(house, 2)
        history = self.days(HISTORY_DAYS, self.seen)
        self.forecast = history.mean(axis=0)
        stated = self.forecast.mean(axis=0)[:, None] * np.eye(3)[phase] / 1e3
        homes[P_COLUMNS], homes[Q_COLUMNS] = stated.real, stated.imag
        times = pd.date_range("2024-06-01", periods=STEPS * HISTORY_DAYS, freq="15min")
        self._history = pd.DataFrame(history.real.reshape(len(times), -1) / 1e3, times, homes.name)
        places = []
        for table, share, kw in (("load", 0.7, CHARGER_KW), ("sgen", pv_share, PV_KW)):
            places.append(np.sort(self.rng.permutation(len(bus))[: round(share * len(bus))]))
            for home in places[-1]:
                row = getattr(pp, f"create_asymmetric_{table}")(net, bus[home])
                ns.set_flexible(
                    net, f"asymmetric_{table}", row, aggregator=table, min_p_mw=0,
                    max_p_mw=kw / 1e3, phase="abc"[phase[home]],
                )  # fmt: skip
        self.at_home = np.eye(len(bus))[np.concatenate(places)]  # (rows, homes)
        self.is_charger = np.arange(len(self.at_home)) < len(places[0])

    def days(self, n_days, homes=None, rng=None):
        """Return quarter-hour means in kVA: (days, STEPS, homes)."""
        homes = self._unseen if homes is None else homes
        minutes = house_days(homes, n_days, np.ones(self.n_homes, int), rng or self.rng)
        return 1e3 * KVA_PER_KW * minutes.reshape(n_days, STEPS, 15, -1).mean(axis=2)

    def loads(self, start_s=0.0):
        return ns.FittedLoads(self.net, self._history, start=start_s)

    def box(self, envelopes):
        """Return the least and the most use."""
        signs = np.where(self.is_charger, 1e3, -1e3)[:, None]
        return np.sort(envelopes[["min_p_mw", "max_p_mw"]].to_numpy() * signs, axis=1).T

    def schedule(self, steps):
        """Yield the box of each of these quarter hours, and whether it was certified."""
        loads = self.loads()
        for step in steps:
            loads.start_s = float(step * STEP_S)
            found = ns.operating_envelopes(self.net, loads, hours=0.25, limits=LIMITS, seed=step)
            yield self.box(found), found.status[0] != "infeasible"

    def common_practice(self, step):
        """Return one import and one export limit, each safe for the forecast if all use it."""
        found = []
        for rated in (-PV_KW * ~self.is_charger, CHARGER_KW * self.is_charger):
            uses = np.linspace(0, 1, 201)[1:, None] * rated
            low, high = 0, len(uses) + 1
            while high - low > 1:
                middle = (low + high) // 2
                power = self.forecast[step] + uses[middle - 1] @ self.at_home
                low, high = (low, middle) if self.judge.is_broken(power) else (middle, high)
            found.append(low / len(uses) * rated)
        return np.array(found)

    def worst_use(self, load, box):
        return self.judge.can_be_broken(load, *(box @ self.at_home))

    def sizes(self, box):
        return {
            "import, kW": box[1, self.is_charger].mean(),
            "export, kW": -box[0, ~self.is_charger].mean(),
        }


class Head:
    """A utility that reads p and q on each phase of the transformer, and is told the use."""

    def __init__(self, street):
        self._street, net = street, street.net
        sensors = pd.DataFrame(
            itertools.product("pq", "abc"), columns=["measurement_type", "phase"]
        )
        sensors = sensors.assign(
            element_type="trafo", element=0, side="lv", std_dev=SENSOR_KW / 1e3
        )
        self._utility = ns.Utility(
            net, street.loads(), limits=LIMITS, sensors=sensors, dt_s=STEP_S, seed=street.seed
        )
        self._rows = pd.concat(
            pd.DataFrame({"element_type": name, "element": net[name].aggregator.dropna().index})
            for name in ("asymmetric_load", "asymmetric_sgen")
            if len(net[name])
        ).reset_index(drop=True)

    def after(self, step, load, use, wanted_kw=np.nan):
        """Return the box for the next step, from this step's means, and whether it is certified."""
        street = self._street
        head = -street.judge.head(load + use @ street.at_home)
        measured = street.rng.normal(np.append(head.real, head.imag), SENSOR_KW) / 1e3
        reading = ns.MeterReading((step + 0.5) * STEP_S, measured=pd.Series(measured))
        requests = self._rows.assign(min_p_mw=0.0, max_p_mw=wanted_kw / 1e3, p_mw=abs(use) / 1e3)
        found = self._utility.envelopes(reading, requests=requests)
        return street.box(found), found.status[0] != "infeasible"


def streets(args):
    for source, seed in itertools.product(args.homes, range(args.streets)):
        yield source, Street(args.data, source, seed)


def by_status(rows):
    risks = rows.columns.intersection(["worst use", "same half"])
    return rows.groupby(["homes", "street", "infeasible"])[risks]


def schedule(args):
    """The risk under the worst use, on 400 other days, beside that of the common practice."""
    rows, errors = [], []
    for source, street in streets(args):
        days, judge = street.days(400), street.judge
        alike = street.days(400, street.seen, np.random.default_rng([street.seed, 1]))
        steps = range(street.seed % args.every, STEPS, args.every)
        for step, ours in zip(steps, street.schedule(steps), strict=True):
            load, rules = (
                days[:, step],
                {"common": (street.common_practice(step), True), "ours": ours},
            )
            for rule, (box, is_certified) in rules.items():
                at_once = judge.is_broken(load + (box @ street.at_home)[:, None]).any(axis=0)
                half = box.sum(axis=0) * (street.rng.random((len(load), box.shape[1])) < 0.5)
                rows.append(
                    {"homes": source, "rule": rule, "street": street.seed} | street.sizes(box)
                    | {"worst use": street.worst_use(load, box).mean(), "at once": at_once.mean()}
                    | {"half": judge.is_broken(load + half @ street.at_home).mean()}
                    | {"same half": street.worst_use(alike[:, step], box).mean()}
                    | {"infeasible": not is_certified}
                )  # fmt: skip
        errors.append(judge.error_pu(load[0] + box[1] @ street.at_home))
    rows = pd.DataFrame(rows)
    print(rows.drop(columns="street").groupby(["homes", "rule"]).mean().round(3).to_string())
    ours = rows[rows.rule == "ours"]
    print(by_status(ours).agg(["size", "mean", "max"]).round(3))
    print(f"The judge is within {max(errors):.0e} pu of runpp_3ph.")


def live(args):
    """The same risk from the head alone. Each device uses a random share of its envelope."""
    rows = []
    for source, street in streets(args):
        head, use, (day,) = Head(street), np.zeros(len(street.at_home)), street.days(1)
        for step in range(STEPS - 1):
            box, is_certified = head.after(step, day[step], use)
            use = street.rng.uniform(*box)
            rows.append(
                {"homes": source, "street": street.seed} | street.sizes(box)
                | {"worst use": street.worst_use(day[step + 1, None], box)[0]}
                | {"infeasible": not is_certified}
            )  # fmt: skip
    rows = pd.DataFrame(rows)
    print(rows.drop(columns="street").groupby("homes").mean().round(3).to_string())
    print(by_status(rows).agg(["sum", "size"]))


def sessions(args, n_chargers):
    """Return the sessions of private users, by charger, from noon on 13 January 2020."""
    table = pd.read_csv(args.data / "ev" / "sorensen2021_sessions.csv", sep=";", decimal=",")
    start, first = pd.Timestamp("2020-01-13"), STEPS // 2
    for name, column in (("first", "Start_plugin"), ("last", "End_plugout")):
        times = pd.to_datetime(table[column], dayfirst=True)
        table[name] = (times - start).dt.total_seconds() / STEP_S
    is_inside = (table["first"] >= first) & (table["last"] <= first + STEPS * args.days)
    table = table[is_inside & (table.User_type == "Private")]
    busiest = table.groupby("User_ID").El_kWh.sum().nlargest(n_chargers).index.sort_values()
    table = table.assign(charger=busiest.get_indexer(table.User_ID))
    return table[table.charger >= 0], range(first, first + STEPS * args.days)


def charging(args):
    """Four rules for chargers, each of which wants its full power until its session has its kWh."""
    street = Street(args.data, "uci", 0, pv_share=0)
    size, head = len(street.at_home), Head(street)
    table, steps = sessions(args, size)
    load = street.days(args.days + 1).reshape(-1, street.n_homes)
    ahead = [box[1] for box, _ in street.schedule(range(STEPS))]
    common = [street.common_practice(step)[1] for step in range(STEPS)]
    rules = {
        "no limit": lambda *_: np.full(size, CHARGER_KW),
        "fixed": lambda *_: np.full(size, FIXED_KW),
        "common practice": lambda step, *_: common[step % STEPS],
        "our schedule": lambda step, *_: ahead[step % STEPS],
        "ours, live": lambda step, *told: head.after(step - 1, load[step - 1], *told)[0][1],
    }
    rows = {}
    for name, rule in rules.items():
        left_kwh, use, record = table.El_kWh.to_numpy().copy(), np.zeros(size), []
        for step in steps:
            plugged_h = np.diff(table[["first", "last"]].to_numpy().clip(step, step + 1))[:, 0] / 4
            is_waiting = (plugged_h > 0) & (left_kwh > 1e-9)
            is_asking = np.bincount(table.charger, is_waiting, size) > 0
            most = rule(step, use, CHARGER_KW * is_asking)
            given_kwh = np.minimum(left_kwh, most[table.charger] * plugged_h)
            left_kwh, use = left_kwh - given_kwh, 4 * np.bincount(table.charger, given_kwh, size)
            is_broken = street.judge.is_broken(load[step] + use @ street.at_home)
            could_be = street.worst_use(load[step, None], np.array([0 * most, most]))[0]
            record.append((is_broken, could_be, most[is_asking].sum(), is_asking.sum()))
        broken, could_be, offered, n_asking = np.sum(record, axis=0)
        rows[name] = {
            "kWh": table.El_kWh.sum() - left_kwh.sum(), "sessions short": (left_kwh > 0.1).sum(),
            "kW a car": offered / n_asking, "steps broken": broken, "worst use": could_be,
        }  # fmt: skip
    print(f"{table.charger.nunique()} users on {size} chargers, {len(steps)} steps.")
    print(f"{len(table)} sessions want {table.El_kWh.sum():.0f} kWh.")
    print(pd.DataFrame(rows).T.round(1).to_string())


class Lv28:
    """The feeder in OpenDSS. Each flexible home is one net power, at a power factor of 1."""

    def __init__(self, folder, net, flexible, *, inverter_controls):
        self._judge = judge = opendss_cases.Judge(folder / "Master.txt")
        self._dss, self._names = judge.dss, flexible.name.tolist()
        self.volts, self._degrees = (
            np.load(folder / f"tx_pri_{name}_day_30-15.npy") for name in ("voltages", "angles")
        )
        judge.do(*(f"edit load.{name} status=fixed kw=0 kvar=0" for name in self._names))
        judge.do("batchedit transformer..* normhkva=500", "set mode=daily tolerance=1e-6")
        judge.do(f"set maxcontroliter=1000 controlmode={'static' if inverter_controls else 'off'}")
        if not inverter_controls:
            judge.do("batchedit invcontrol..* enabled=no", "batchedit pvsystem..* pf=1")
        homes = net.asymmetric_load
        nodes = homes.bus.map(net.bus.name) + homes.phases.map({"a": ".1", "b": ".2", "c": ".3"})
        self._homes = pd.Index(self._dss.Circuit.AllNodeNames()).get_indexer(nodes)

    def go_to(self, step):
        self._dss.Solution.DblHour((step + 1) / 12)
        for k, name in enumerate(("source", "source2", "source3")):
            pu, angle = self.volts[k, step] / 12701.706, self._degrees[k, step]
            self._judge.do(f"edit vsource.{name} pu={pu} angle={angle}")

    def flow(self, export_kw):
        """Return the highest voltage at a home, and the highest loading in percent."""
        for name, kw in zip(self._names, export_kw, strict=True):
            self._judge.do(f"edit load.{name} kw={-kw} kvar=0")
        self._dss.Solution.SolveSnap()
        volts = np.array(self._dss.Circuit.AllBusVMag())[self._homes]
        return volts.max(), max(self._dss.PDElements.AllPctNorm())

    def equal_rule(self):
        """Lower one limit for all in steps of 0.5 kW, until all can export it at once."""
        for kw in np.arange(PV_KW, -0.1, -0.5):
            volts, loading = self.flow(found := np.full(len(self._names), kw))
            if volts <= 253 and loading <= 100:
                break
        return found


def lv28(args):
    """Our export limits and Team-Nando's equal rule, when only some phases export."""
    folder = (args.data / "opendss" / "lv28").resolve()
    net = opendss_cases.read(folder / "Master.txt")
    homes = net.asymmetric_load
    flexible = homes[homes.name.isin(np.load(folder / "active_cust_30-15.npy"))]
    ns.set_flexible(
        net,
        "asymmetric_load",
        flexible.index,
        aggregator="homes",
        min_p_mw=-PV_KW / 1e3,
        max_p_mw=0,
    )
    loads, at_homes = ns.ProfileLoads(net), pd.Series(1.0, homes.bus.unique())
    limits = ns.Limits(216 / 230 * at_homes, 253 / 230 * at_homes)
    circuits = {
        name: Lv28(folder, net, flexible, inverter_controls=name == "on") for name in args.controls
    }
    some = [
        flexible.phases.isin(list(part)).to_numpy() for part in ("a", "b", "c", "ab", "bc", "ca")
    ]
    rows, hours = [], args.every / 12
    for step in range(0, 288, args.every):
        net.ext_grid["vm_pu"] = circuits[args.controls[0]].volts[:, step].mean() / 12701.706
        loads.start_s = 300.0 * step - 0.5  # the middle of one second is then the step itself
        found = ns.operating_envelopes(net, loads, hours=1 / 3600, interval_s=1, limits=limits)
        for controls, circuit in circuits.items():
            circuit.go_to(step)
            idle_volts = circuit.flow(np.zeros(len(flexible)))[0]
            rules = {"equal": circuit.equal_rule(), "ours": -1e3 * found.min_p_mw.to_numpy()}
            for rule, kw in rules.items():
                flows = np.array([circuit.flow(kw * part) for part in (True, *some)])
                rows.append({
                    "controls": controls, "rule": rule, "steps": 1, "kWh": kw.sum() * hours,
                    "no export": not kw.any(), "over, idle": idle_volts > 253,
                    "over, all": kw.any() and flows[0, 0] > 253,
                    "over, some": kw.any() and flows[1:, 0].max() > 253,
                    "overloaded": flows[:, 1].max() > 100, "volts": flows[:, 0].max() * kw.any(),
                })  # fmt: skip
    by_rule = pd.DataFrame(rows).groupby(["controls", "rule"])
    print(by_rule.sum().assign(volts=by_rule.volts.max()).round(1).to_string())


def main():
    parts = {part.__name__: part for part in (schedule, live, lv28, charging)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--streets", type=int, default=3, help="for each set of homes")
    parser.add_argument("--homes", nargs="+", choices=("uci", "smart"), default=["uci", "smart"])
    parser.add_argument("--every", type=int, default=1, help="take only each n-th interval")
    parser.add_argument("--days", type=int, default=3, help="of charging")
    parser.add_argument("--controls", nargs="+", choices=("off", "on"), default=["off", "on"])
    args = parser.parse_args()
    parts[args.part](args)


if __name__ == "__main__":
    main()
