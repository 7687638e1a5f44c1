"""The record of a closed-loop run."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Floats
from pp_netsafe.simulation.loop import Decision
from pp_netsafe.simulation.metrics import longest_stretch, pjm_precision, pjm_score
from pp_netsafe.simulation.plant import Plant

_CELLS = 1_000_000  # steps × nodes whose flows are solved at once
_TABLES = ("bus", "line", "trafo", "trafo3w")


@dataclass(frozen=True, repr=False)
class SimulationResult:
    """A closed-loop run, which took `seconds` to compute.

    `steps` has a row for each step, and `elements` one for each bus, line and transformer. The
    manual's page on studies lists their columns.
    """

    policy: str
    epsilon: float | None
    dt_s: float
    n_devices: int
    baseline_mw: float
    seconds: float
    steps: pd.DataFrame
    elements: pd.DataFrame

    @property
    def rmse_kw(self) -> float:
        """The root mean square of fleet power less its reference."""
        return float(np.sqrt(((self.steps.p_mw - self.steps.reference_mw) ** 2).mean()) * 1e3)

    @property
    def safety(self) -> float:
        """The share of steps in which the nonlinear flow meets every limit."""
        return float(self.steps.safe.mean())

    @property
    def label(self) -> str:
        """The policy and its ε, in words."""
        return self.policy if self.epsilon is None else f"{self.policy} ε={self.epsilon:g}"

    def summary(self) -> dict[str, Any]:
        """Return the run's figures as plain values, with None where one is undefined."""
        steps, hours = self.steps, len(self.steps) * self.dt_s / 3600
        asked, given = (
            steps[name].to_numpy() - self.baseline_mw for name in ("reference_mw", "p_mw")
        )
        n_readings, n_outside = steps.reindex(columns=["n_readings", "n_outside"]).iloc[-1]
        figures = {
            "rmse_kw": self.rmse_kw,
            "safety": self.safety,
            "min_vm_pu": steps.min_vm_pu.min(),
            "max_vm_pu": steps.max_vm_pu.max(),
            "max_loading_percent": steps.max_loading_percent.max(),
            "deepest_violation_pu": steps.violation_pu.max(),
            "deepest_overload_percent": steps.overload_percent.max(),
            "longest_violation_s": longest_stretch(~steps.safe.to_numpy()) * self.dt_s,
            "cut_share": steps.cut.mean(),
            "true_risk": steps.true_risk[steps.status != "infeasible"].mean(),
            "outside_prediction_share": n_outside / n_readings if n_readings else np.nan,
            "outside_band_share": steps.outside_band_share.mean(),
            "worst_discomfort_c": steps.discomfort_c.max(),
            "switches_per_device_hour": steps.n_switched.sum() / self.n_devices / hours,
            "pjm_score": pjm_score(asked, given, self.dt_s),
            "pjm_precision": pjm_precision(asked, given, self.dt_s),
            "seconds": self.seconds,
        }
        if "max_unbalance_percent" in steps:
            figures["max_unbalance_percent"] = steps.max_unbalance_percent.max()
        return {
            "policy": self.policy,
            "epsilon": self.epsilon,
            **{
                name: float(value) if np.isfinite(value) else None
                for name, value in figures.items()
            },
            "n_steps": len(steps),
            "n_infeasible": int((steps.status == "infeasible").sum()),
            "n_degraded": int(steps.degraded.sum()),
            "n_audited": int(steps.true_risk.notna().sum()),
        }

    def __repr__(self) -> str:
        return (
            f"SimulationResult({self.label}: {len(self.steps)} steps, RMSE {self.rmse_kw:.1f} kW, "
            f"safety {self.safety:.3f})"
        )

    def _repr_html_(self) -> str:
        known = {name: value for name, value in self.summary().items() if value is not None}
        cells = {k: f"{v:.4g}" if isinstance(v, float) else str(v) for k, v in known.items()}
        return pd.Series(cells).to_frame(self.label).to_html()


class Recorder:
    """Collects the steps of a run. The flows feed nothing back, so they are solved in batches."""

    def __init__(self, net: pandapowerNet, plant: Plant) -> None:
        self._plant = plant
        self._index = pd.MultiIndex.from_tuples(
            [(table, index) for table in _TABLES for index in net[table].index],
            names=["table", "index"],
        )
        self._rows: list[dict[str, Any]] = []
        self._flows: list[dict[str, np.ndarray]] = []
        self._waiting: list[Floats] = []
        self._shifts: list[Floats] = []
        self._lowest, self._highest = np.full((2, len(self._index)), np.nan)
        self._n_violations = np.zeros(len(self._index), int)
        self._n_binding: dict[tuple[str | None, int | None], int] = {}

    def add(
        self,
        time_s: float,
        reference_mw: float,
        decision: Decision,
        load: Floats,
        shift: Floats | None,
        true_risk: float,
    ) -> None:
        """Record a step that has just been taken, with its uncontrolled power and source shift."""
        devices, allowed, report = self._plant.devices, decision.command_set, decision.report
        was_on, forced = decision.was_on, decision.uncommanded.on != decision.was_on
        outside_c = np.maximum(abs(devices.need - 0.5) - 0.5, 0) * abs(devices.thermal.c_per_need)
        binding = None
        if cut := is_cut(decision):
            ends = (allowed.binding_max, allowed.binding_min)
            binding = (ends[0] or ends[1]) if decision.command >= allowed.u_max else ends[1]
        if binding:
            key = (binding.table, binding.index)
            self._n_binding[key] = self._n_binding.get(key, 0) + 1
        self._rows.append(
            {
                "time_s": time_s,
                "reference_mw": reference_mw,
                "p_mw": devices.p_mw(),
                "command": decision.command,
                "u_min": allowed.u_min if report else np.nan,
                "u_max": allowed.u_max if report else np.nan,
                "status": allowed.status,
                "risk_bound": allowed.risk_bound if allowed.n_scenarios else np.nan,
                "n_scenarios": allowed.n_scenarios,
                "cut": cut,
                "binding": str(binding or ""),
                "degraded": allowed.degraded,
                "true_risk": true_risk,
                "n_readings": allowed.account.n_readings if allowed.account else 0,
                "n_outside": allowed.account.n_outside if allowed.account else 0,
                "notes": "; ".join(allowed.notes),
                "w_on": self._pooled(report.w_on, ~was_on) if report else np.nan,
                "w_off": self._pooled(report.w_off, was_on) if report else np.nan,
                "actual_w_on": _share(forced, ~was_on),
                "actual_w_off": _share(forced, was_on),
                "n_switched": np.count_nonzero(devices.on != was_on),
                "outside_band_share": np.count_nonzero(outside_c) / len(outside_c),
                "discomfort_c": outside_c.max(),
            }
        )
        self._waiting.append(np.array([load, self._plant.power()]))
        self._shifts += [] if shift is None else [shift]
        if len(self._waiting) * len(self._index) >= _CELLS:
            self._solve_waiting()

    def _pooled(self, share: float | pd.Series, among: Bools) -> float:
        if not isinstance(share, pd.Series):
            return share
        by_fleet = self._plant.sites.groups.by_fleet("A share", share)
        return by_fleet[self._plant.fleet_of_device[among]].mean() if among.any() else np.nan

    def _solve_waiting(self) -> None:
        sites = self._plant.sites
        load, fleets = np.stack(self._waiting, axis=2)
        flow = sites.solve(load, np.array(self._shifts), fleets=fleets)
        self._waiting, self._shifts = [], []
        excess = sites.limits.excess(flow)
        past_pu = np.fmax(excess["min_vm_pu", "bus"], excess["max_vm_pu", "bus"])
        past_percent = np.hstack([excess["max_loading_percent", table] for table in _TABLES[1:]])
        loading = np.hstack([getattr(flow, f"{table}_loading_percent") for table in _TABLES[1:]])
        low_pu = high_pu = flow.vm_pu
        if sites.three_phase:
            low_pu, high_pu = np.fmin.reduce(low_pu, axis=2), np.fmax.reduce(high_pu, axis=2)
            loading = np.fmax.reduce(loading, axis=2)
        blank = np.where(flow.converged, 0.0, np.nan)
        self._flows.append(
            {
                "safe": sites.limits.safe(flow),
                "min_vm_pu": np.fmin.reduce(low_pu, axis=1),
                "max_vm_pu": np.fmax.reduce(high_pu, axis=1),
                "max_loading_percent": np.fmax.reduce(loading, axis=1, initial=np.nan),
                "violation_pu": np.fmax.reduce(past_pu, axis=1, initial=0.0) + blank,
                "overload_percent": np.fmax.reduce(past_percent, axis=1, initial=0.0) + blank,
            }
        )
        if flow.unbalance_percent is not None:
            self._flows[-1]["max_unbalance_percent"] = np.fmax.reduce(
                flow.unbalance_percent, axis=1
            )
        self._lowest = np.fmin(self._lowest, np.fmin.reduce(np.hstack([low_pu, loading])))
        self._highest = np.fmax(self._highest, np.fmax.reduce(np.hstack([high_pu, loading])))
        past_bus = np.fmax(past_pu, excess.get(("max_unbalance_percent", "bus"), np.nan))
        self._n_violations += (np.hstack([past_bus, past_percent]) > 0).sum(axis=0)

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the run by step, and by element."""
        if self._waiting:
            self._solve_waiting()
        flows = {
            name: np.concatenate([part[name] for part in self._flows]) for name in self._flows[0]
        }
        limits = self._plant.sites.limits
        loading_limit = np.concatenate([limits.max_loading_percent[table] for table in _TABLES[1:]])
        elements = {
            "lowest": self._lowest,
            "highest": self._highest,
            "lower_limit": np.concatenate([limits.min_vm_pu, loading_limit * np.nan]),
            "upper_limit": np.concatenate([limits.max_vm_pu, loading_limit]),
            "n_violations": self._n_violations,
            "n_binding": [self._n_binding.get(key, 0) for key in self._index],
        }
        steps = pd.DataFrame(self._rows).assign(**flows).rename_axis("step")
        return steps, pd.DataFrame(elements, self._index)


def is_cut(decision: Decision) -> bool:
    """Return whether the command sits at an end of the set that the utility has moved."""
    allowed, command = decision.command_set, decision.command
    return bool(
        allowed.u_max <= command < 1
        or -1 < command <= allowed.u_min
        or (allowed.status == "infeasible" and decision.report is not None)
    )


def _share(marked: Bools, among: Bools) -> float:
    total = np.count_nonzero(among)
    return np.count_nonzero(marked & among) / total if total else np.nan
