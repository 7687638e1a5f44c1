"""Voltage and loading limits, as users give them and as the kernels read them."""

import warnings
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common import checks
from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.errors import InputError, NetSafeWarning, listed, rows
from pp_netsafe.grid import model
from pp_netsafe.grid.feeder import FlowResult, node_power
from pp_netsafe.grid.model import RATED_TABLES, Grid
from pp_netsafe.grid.nodal import Network, nodal_solvers
from pp_netsafe.grid.sweep import Tree, sweep_solvers
from pp_netsafe.messages import Binding, has_flexible_rows

_UNBALANCE = "max_unbalance_percent"
_NO_MAX_VM_PU = 2.0  # what pandapower writes for a bus without a limit, beside a minimum of 0
_LIMIT_OF_KIND = {
    model.UNDER_VOLTAGE: "min_vm_pu",
    model.OVER_VOLTAGE: "max_vm_pu",
    model.OVERLOAD: "max_loading_percent",
    model.UNBALANCE: _UNBALANCE,
}


@dataclass(frozen=True)
class Limits:
    """The limits that the feeder must keep. `None` switches a limit off.

    A voltage limit is a number, or a Series indexed by bus in which a bus that is absent or NaN
    has no limit. `max_loading_percent` holds for all lines and transformers, except those that
    have a value in `max_line_loading_percent` or its like for `trafo` and `trafo3w`.

    On three phases, these limits hold on each phase. `max_unbalance_percent` then limits each
    bus's negative-sequence voltage over its positive-sequence one.
    """

    min_vm_pu: float | pd.Series | None = 0.95
    max_vm_pu: float | pd.Series | None = 1.05
    max_loading_percent: float | None = 100.0
    _: KW_ONLY
    max_line_loading_percent: pd.Series | None = None
    max_trafo_loading_percent: pd.Series | None = None
    max_trafo3w_loading_percent: pd.Series | None = None
    max_unbalance_percent: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            is_voltage = name.endswith("_pu")
            if isinstance(value, pd.Series) and name not in ("max_loading_percent", _UNBALANCE):
                if not value.index.is_unique:
                    raise InputError(f"{name} has repeated indices. Give each element one limit.")
                distinct = value.dropna().drop_duplicates()
                cells = {f"{name}[{i}]": cell for i, cell in distinct.items()}
            else:
                cells = {} if value is None else {name: value}
            for label, cell in cells.items():
                checks.number(label, cell, 0, 10) if is_voltage else checks.positive(label, cell)
        low, high = self.min_vm_pu, self.max_vm_pu
        if low is not None and high is not None and np.any(high - low <= 0):
            raise InputError("min_vm_pu is not below max_vm_pu. Swap or correct them.")

    @classmethod
    def from_net(cls, net: pandapowerNet) -> "Limits":
        """Read `min_vm_pu`, `max_vm_pu` and `max_loading_percent` from the net's tables.

        An element that has no value there keeps the default limit. So does one that has a
        placeholder: a limit of 0, a voltage of 2 pu or more, or an infinite loading. A default
        that contradicts a bus's other limit is left off.
        """
        checks.net(net)
        default = cls()

        def stated(table: str, name: str, below: float = np.inf) -> pd.Series:
            values = pd.Series(model.optional(net, table, name), net[table].index, name=name)
            return values.where((values != 0) & ~(values >= below))

        def loading(table: str) -> pd.Series:
            return stated(table, "max_loading_percent").fillna(default.max_loading_percent)

        low, high = (stated("bus", name, _NO_MAX_VM_PU) for name in ("min_vm_pu", "max_vm_pu"))
        low, high = (
            low.mask(low.isna() & ~(high <= default.min_vm_pu), default.min_vm_pu),
            high.mask(high.isna() & ~(low >= default.max_vm_pu), default.max_vm_pu),
        )
        # MATPOWER cases pin the source with equal limits; rounding must not count as breaking them.
        slack = 1e-9 * (low == high)
        return cls(
            low - slack,
            high + slack,
            max_line_loading_percent=loading("line"),
            max_trafo_loading_percent=loading("trafo"),
            max_trafo3w_loading_percent=loading("trafo3w") if len(net.trafo3w) else None,
        )


class NetLimits:
    """Limits laid out over one net's rows. NaN means no limit, or not supplied.

    `active` marks the grid's inputs that may carry power; by default all may.
    """

    def __init__(
        self, net: pandapowerNet, grid: Grid, limits: Limits, active: Bools | None = None
    ) -> None:
        if not isinstance(limits, Limits):
            raise InputError(f"limits is a {type(limits).__name__}; pass a Limits.")
        if limits.max_unbalance_percent and not grid.three_phase:
            raise InputError(
                f"{_UNBALANCE} needs three phases. Pass three_phase=True, or switch it off."
            )
        self._grid, self._usual = grid, None if isinstance(grid, Tree) else node_power(net, grid)
        self._active = np.ones(grid.n_inputs, bool) if active is None else active
        self._is_wide = has_flexible_rows(net)
        self._named: dict[int, Binding] = {}
        self._index = {table: net[table].index for table in ("bus", *RATED_TABLES)}
        supplied = np.where(grid.topology.node_of_bus >= 0, 1.0, np.nan)
        self.min_vm_pu = self._by_row("bus", "min_vm_pu", limits) * supplied
        self.max_vm_pu = self._by_row("bus", "max_vm_pu", limits) * supplied
        self.max_unbalance_percent = (limits.max_unbalance_percent or np.nan) * supplied
        self.max_loading_percent = {}
        for table in RATED_TABLES:
            limit = self._by_row(table, f"max_{table}_loading_percent", limits)
            limit = np.where(np.isnan(limit), limits.max_loading_percent or np.nan, limit)
            if (placed := grid.topology.placed.get(table)) is None:
                limit[:] = np.nan
            else:  # a three-winding transformer has three legs
                limit[(placed.node < 0).reshape(-1, len(limit)).all(axis=0)] = np.nan
                is_rated = (grid.branches[table].rated_pu > 0).reshape(-1, len(limit), 2)
                unrated = ~np.isnan(limit) & ~is_rated.all(axis=(0, 2))
                problem = (
                    "max_i_ka or df is not above 0, so its loading is unknown. "
                    "Set them, or use Limits(max_loading_percent=None)."
                )
                model.refuse_rows(net, table, unrated, problem)
            self.max_loading_percent[table] = limit

    def _by_row(self, table: str, name: str, limits: Limits) -> Floats:
        value, index = getattr(limits, name), self._index[table]
        if not isinstance(value, pd.Series):
            return np.full(len(index), np.nan if value is None else float(value))
        if len(unknown := value.index.difference(index)):
            raise InputError(
                f"{name} names {table} {listed(unknown)}, not in net.{table}. Drop it."
            )
        return value.reindex(index).to_numpy(dtype=float, na_value=np.nan)

    def _values(self, flow: FlowResult) -> dict[tuple[str, str], tuple[Floats, Floats]]:
        """Return the results and their limits, by limit and table."""
        found = {
            ("min_vm_pu", "bus"): (flow.vm_pu, self.min_vm_pu),
            ("max_vm_pu", "bus"): (flow.vm_pu, self.max_vm_pu),
        }
        for table, most in self.max_loading_percent.items():
            found["max_loading_percent", table] = getattr(flow, f"{table}_loading_percent"), most
        if flow.unbalance_percent is not None and np.isfinite(self.max_unbalance_percent).any():
            found[_UNBALANCE, "bus"] = flow.unbalance_percent, self.max_unbalance_percent
        return found

    def excess(self, flow: FlowResult) -> dict[tuple[str, str], Floats]:
        """Return how far each row's worst phase is past each limit: (scenarios, rows)."""
        found: dict[tuple[str, str], Floats] = {}
        for key, (values, limit) in self._values(flow).items():
            is_lower = key[0] == "min_vm_pu"
            if values.ndim == 3:
                worse = np.fmin if is_lower else np.fmax
                values = worse(worse(values[..., 0], values[..., 1]), values[..., 2])
            found[key] = limit - values if is_lower else values - limit
        return found

    @cached_property
    def _columns(self) -> list[tuple[str, str, Ints, Floats]]:
        """For each limit and table: the results that it holds for, by row and phase, and its values."""
        found = []
        loadings = (("max_loading_percent", *item) for item in self.max_loading_percent.items())
        for limit, table, values in (
            ("min_vm_pu", "bus", self.min_vm_pu), ("max_vm_pu", "bus", self.max_vm_pu), *loadings,
            (_UNBALANCE, "bus", self.max_unbalance_percent),
        ):  # fmt: skip
            values = values if limit == _UNBALANCE else np.repeat(values, self._grid.n_phases)
            if len(at := np.flatnonzero(np.isfinite(values))):
                found.append((limit, table, at, values[at]))
        return found

    def margins(self, flow: FlowResult, chosen: Ints | None = None) -> Floats:
        """Return each limit's margin on each phase, in about pu: (scenarios, limits), or of some.

        A diverged scenario is NaN, and a result that does not exist has the margin 1.
        """
        results, size = self._values(flow), sum(len(part[2]) for part in self._columns)
        chosen = np.arange(size) if chosen is None else chosen
        found, first = np.empty((len(flow.converged), len(chosen))), 0
        for limit, table, at, values in self._columns:
            own = np.flatnonzero((chosen >= first) & (chosen < first + len(at)))
            which, first = chosen[own] - first, first + len(at)
            scale = {"min_vm_pu": -1, "max_vm_pu": 1, _UNBALANCE: 0.01}.get(limit)
            seen = results[limit, table][0].reshape(len(found), -1)[:, at[which]]
            found[:, own] = (values[which] - seen) * (scale or model.LOADING_TO_PU / values[which])
        np.copyto(found, 1.0, where=np.isnan(found) & flow.converged[:, None])
        return found

    def margin_name(self, number: int) -> Binding:
        """Name one of the limits of `margins`."""
        for limit, table, at, _ in self._columns:
            if number < len(at):
                n_phases = 1 if limit == _UNBALANCE else self._grid.n_phases
                row, phase = divmod(int(at[number]), n_phases)
                name = self.phase_name(table, row, phase) if n_phases > 1 else None
                return Binding(limit, table, int(self._index[table][row]), name)
            number -= len(at)
        raise AssertionError("no limit has that number")

    def safe(self, flow: FlowResult) -> Bools:
        """Return which scenarios converged and meet every limit: the paper's equation (10)."""
        broken = [(excess > 0).any(axis=1) for excess in self.excess(flow).values()]
        return flow.converged & ~np.logical_or.reduce(broken)

    def broken(self, flow: FlowResult, scenario: int = 0) -> dict[tuple[str, str], str]:
        """Return, for each kind of limit that one scenario breaks, words that say where."""
        found = {}
        for (limit, table), excess in self.excess(flow).items():
            if count := int((excess[scenario] > 0).sum()):
                row = int(np.nanargmax(excess[scenario]))
                values, allowed = self._values(flow)[limit, table]
                own = np.ravel(values[scenario, row])
                phase = int((np.nanargmin if limit == "min_vm_pu" else np.nanargmax)(own))
                where = f"{table} {self._index[table][row]}"
                where += f" phase {self.phase_name(table, row, phase)}" * (len(own) > 1)
                unit = "pu" if limit.endswith("_pu") else "%"
                found[limit, table] = (
                    f"{where} is at {own[phase]:.4g} {unit} against "
                    f"{limit} {allowed[row]:.4g}"
                    + (f", and {count - 1} more break it" * (count > 1))
                )
        return found

    def phase_name(self, table: str, row: int, phase: int) -> str:
        """Return the name of a result's phase. A bus without a neutral has ab, bc and ca."""
        grid = self._grid
        is_across = table == "bus" and isinstance(grid, Network) and grid.is_across[row]
        return model.CONNECTIONS[phase + 3 * is_across]

    @cached_property
    def solvers(self) -> tuple[model.MarginSolver, model.MarginSolver]:
        """The solver for this net and these limits, in single and in double precision."""
        grid = self._grid
        if isinstance(grid, Tree):
            return sweep_solvers(grid, self.min_vm_pu, self.max_vm_pu, self.max_loading_percent)
        assert isinstance(grid, Network) and self._usual is not None
        high = np.concatenate([self.max_vm_pu, *self.max_loading_percent.values()])
        high = np.repeat(high, grid.n_phases)
        high = np.append(high, self.max_unbalance_percent) if grid.three_phase else high
        low = np.full(len(high), np.nan)
        low[: grid.n_phases * len(self.min_vm_pu)] = np.repeat(self.min_vm_pu, grid.n_phases)
        return nodal_solvers(grid, self._usual, self._active, low, high, is_wide=self._is_wide)

    def binding(self, limit: int) -> Binding:
        """Name the limit that `find_margins` knows by the number `limit`."""
        if limit not in self._named:
            self._named[limit] = self._name(*divmod(limit, model.N_KINDS))
        return self._named[limit]

    def _name(self, place: int, kind: int) -> Binding:
        if kind == model.DIVERGENCE:
            return Binding("convergence", None, None)
        limit, grid = _LIMIT_OF_KIND[kind], self._grid
        n_phases, n_buses = grid.n_phases, len(self.min_vm_pu)
        if kind == model.UNBALANCE:
            bus = place - n_phases * sum(grid.sizes.values())
            return Binding(limit, "bus", int(self._index["bus"][bus]))
        if isinstance(grid, Tree):  # its place is a node, and not yet a column of the results
            columns = np.flatnonzero(grid.result_columns["node"] == place)
            if kind == model.OVERLOAD:
                place = columns[columns >= n_buses][0]
            else:
                buses = columns[columns < n_buses]
                under = kind == model.UNDER_VOLTAGE
                place = buses[np.nanargmax((self.min_vm_pu if under else -self.max_vm_pu)[buses])]
        row, phase = divmod(place, n_phases)
        for table, index in self._index.items():
            if row < len(index):
                name = self.phase_name(table, row, phase) if n_phases > 1 else None
                return Binding(limit, table, int(index[row]), name)
            row -= len(index)
        raise AssertionError(f"no element has the result {place}")


def warn_if_unbalanced(net: pandapowerNet) -> None:
    """Warn that a balanced bound does not see load that differs between the phases."""
    for table in ("asymmetric_load", "asymmetric_sgen"):
        if not len(net[table]):
            continue
        power = model.phase_power(net, table).reshape(-1, 2, 3).sum(axis=1)
        uneven = abs(power - power.mean(axis=1, keepdims=True)).max(axis=1) > 0.01 * abs(power).max(
            axis=1
        )
        if uneven.any():
            warnings.warn(
                f"{rows(table, net[table].index[uneven])}: the load is unbalanced, and the bound "
                "is for a balanced net, so one phase may still break a limit. Pass "
                "three_phase=True to keep the limits on each phase, or three_phase=False.",
                NetSafeWarning,
                stacklevel=3,
            )
            return
