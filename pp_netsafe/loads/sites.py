"""A net's sites, the fleets on them, and where they are in the grid.

Sites are those of the load model's view, then one for each terminal that has only fleets. Arrays
called `power` are ([p_mw, q_mvar], sites), and count generation as negative.

On three phases, a fleet that is balanced, or whose phases are unknown, belongs to a site for each
phase of its bus. Each of those has all its devices, at an even share of their rating.
"""

import warnings

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints
from pp_netsafe.errors import InputError, NetSafeWarning, listed, rows
from pp_netsafe.grid import (
    CONNECTIONS,
    FlowResult,
    Grid,
    Limits,
    NetLimits,
    grid_of,
    is_delta,
    phase_power,
    positions,
    power_by_terminal,
    solve,
    sum_at,
)
from pp_netsafe.loads.fitted import FittedLoads
from pp_netsafe.loads.flexible import FlexibleRows
from pp_netsafe.loads.groups import Groups
from pp_netsafe.loads.model import SCORES, TABLES, LoadModel, uncontrolled_rows, unknown_share
from pp_netsafe.loads.view import LoadView, PhaseView
from pp_netsafe.messages import (
    ABC,
    FLEXIBLE_TABLES,
    FleetTable,
    FlexibleTable,
    fleet_table,
    is_from_opendss,
    read_fleets,
    read_flexible,
)

NO_FLEXIBLE_ROWS = "The net has no flexible row in service. Mark some with set_flexible."
_LIMITED = ("bus", "line", "trafo", "trafo3w")


def on_three_phases(net: pandapowerNet, fleets: FleetTable, three_phase: bool | None) -> bool:
    """Return `three_phase`, or for None whether the net or a fleet in service is not balanced.

    A net with flexible rows is so too if one of them is, or if it has any asymmetric element.
    """
    if three_phase is not None:
        return three_phase
    if len(flexible := read_flexible(net)):
        asymmetric = (net[table].in_service.any() for table in TABLES[2:])
        if not flexible.is_balanced.all() or any(asymmetric):
            return True
    return is_from_opendss(net) or bool(((fleets.phase != ABC) & (fleets.scaling > 0)).any())


def active_fleets(net: pandapowerNet, three_phase: bool | None = None) -> FleetTable:
    """Return the fleets that are in service on a supplied bus."""
    fleets = read_fleets(net)
    grid, at = grid_of(net, on_three_phases(net, fleets, three_phase)), np.zeros(len(fleets), int)
    for table in fleet_table.LOAD_TABLES:
        if (own := fleets.in_table(table)).any():
            at[own] = positions(net, table)[fleets.load_row[own]]
    is_supplied = grid.topology.node_of_bus[at] >= 0
    if grid.three_phase:  # one phase of a bus may be cut off
        _refuse_other_types(net, fleets)
        is_cut_off = grid.constant_input_of_terminal.reshape(-1, len(CONNECTIONS))[at] < 0
        is_supplied &= ~(is_cut_off & fleets.connections).any(axis=1)
    return fleets.where(is_supplied & (fleets.scaling > 0))


def require_fleets(net: pandapowerNet, three_phase: bool | None = None) -> FleetTable:
    """Return the active fleets, and refuse a net that has none or has one cut off."""
    active, fleets = active_fleets(net, three_phase), read_fleets(net)
    if (cut_off := (fleets.scaling > 0) & ~np.isin(fleets.row, active.row)).any():
        where = " on the fleet's phase" * is_from_opendss(net)
        raise InputError(
            f"{rows('tcl', fleets.index[cut_off])}: bus {listed(fleets.bus[cut_off])} is isolated "
            f"from every external grid{where}. Connect it, or take the fleet's load row out of "
            "service."
        )
    if not len(active):
        raise InputError(
            "The net has no fleet in service. Add some: populate_tcl_fleets or create_tcl_fleet."
        )
    return active


def require_flexible(net: pandapowerNet) -> FlexibleTable:
    """Return the flexible rows, and refuse a net that has none."""
    if not len(found := read_flexible(net)):
        raise InputError(NO_FLEXIBLE_ROWS)
    return found


class Sites:
    """Sites and their fleets. `n_devices` and `rated` are of all at one terminal together.

    A *link* joins a fleet to one of its sites, and `groups` keeps unlike fleets apart. `loads` is
    the load model, and `view` its sites. `node` is the grid's input for a site's other power, and
    `constant_node` that for its fleets. They differ beside a load from OpenDSS that depends on the
    voltage. The `flexible` rows are in neither the sites nor the `fixed` power.
    """

    def __init__(
        self, net: pandapowerNet, loads: LoadModel, fleets: FleetTable, limits: Limits,
        three_phase: bool | None = None,
    ) -> None:  # fmt: skip
        if not isinstance(loads, LoadModel):
            raise InputError(
                f"loads is a {type(loads).__name__}; pass a model such as NormalLoads."
            )
        self.loads, self.fleets, self._limits = loads, fleets, limits
        self.three_phase = on_three_phases(net, fleets, three_phase)
        self.view = view = _view_of(loads, self.three_phase)
        self._n_load_sites = int((~view.is_sgen).sum())

        fleet, phase = np.nonzero(
            fleets.connections if self.three_phase else np.ones((len(fleets), 1))
        )
        self.n_links = n_links = np.bincount(fleet, minlength=len(fleets))
        self.first_link = np.cumsum(n_links) - n_links
        width = len(CONNECTIONS)
        linked, keys = width * fleets.bus[fleet] + phase, width * view.bus + view.connection
        own = np.setdiff1d(linked, keys[~view.is_sgen])
        self.key = np.concatenate([keys, own])  # the same for the sites of one terminal
        self.bus, self.connection = np.divmod(self.key, width)
        self.is_sgen = np.concatenate([view.is_sgen, np.zeros(len(own), bool)])
        self.sign = np.where(self.is_sgen, -1.0, 1.0)
        load_sites = np.flatnonzero(~self.is_sgen)
        self.site_of_link = site = load_sites[pd.Index(self.key[load_sites]).get_indexer(linked)]

        count, rated = fleets.n_devices[fleet], (fleets.rated / n_links[:, None])[fleet].T
        self.n_devices = self._sum(count).astype(int)
        self.rated = np.array([self._sum(count / self.n_devices[site] * mean) for mean in rated])
        self.groups = Groups(fleets, fleet, site, len(self))
        self.twin = self._twins(self._sum(n_links[fleet] == 1) == 0)
        self.unknown = None  # ([p, q], sites) the width of a range of which nothing is known
        if loads.unknown_mw is not None and loads.unknown_mw.any():
            self.unknown = self.padded(view.seen(np.outer([1, 0], loads.unknown_mw)))
        self._tables: dict[float, Floats] = {}
        self.grid: Grid = None  # type: ignore[assignment]
        self.update_net(net)

    def _twins(self, is_shared: Bools) -> Ints:
        """Return, for each site, the first one that has the very same devices."""
        twin, shared = np.arange(len(self)), np.flatnonzero(is_shared & (self.n_devices > 0))
        _, first, group = np.unique(self.bus[shared], return_index=True, return_inverse=True)
        twin[shared] = shared[first[group]]
        return twin

    def update_net(self, net: pandapowerNet) -> None:
        """Read the grid again, and the power of the elements that the load model leaves fixed."""
        if not self.view.fits(net):
            what = "rows or buses of net.load or net.sgen"
            if self.three_phase:
                what = "rows, buses or phases of the net's loads or static generators"
            what += " or of net.storage" * bool(self.loads.storage_tables)
            raise InputError(
                f"The {what} have changed since the load model was made. Make it again from "
                "this net."
            )
        grid = grid_of(net, self.three_phase)
        self.flexible = FlexibleRows(net, read_flexible(net), grid)
        self.fixed_by_terminal = self._fixed_power(net)
        self.fixed = grid.inputs(self.fixed_by_terminal, self.fixed_by_terminal)
        if grid is not self.grid:
            at = net.bus.index.get_indexer(self.bus)
            if (at < 0).any():
                raise InputError(
                    f"A load or sgen is at bus {listed(self.bus[at < 0])}, not in net.bus."
                )
            self.terminal = len(CONNECTIONS) * at + self.connection if self.three_phase else at
            self.constant_node = grid.constant_input_of_terminal[self.terminal]
            of_load = grid.input_of_terminal[self.terminal]
            self.node = np.where(self.is_sgen, self.constant_node, of_load)
            self.source_inputs = grid.source_inputs
            active = self.fixed != 0
            used = np.append(self.node, self.constant_node[self.n_devices > 0])
            active[used[used >= 0]] = True
            self.limits = NetLimits(net, grid, self._limits, active)
            # The limits may have to be laid out again after the user has edited the net.
            self._net = pandapowerNet(dict(net) | {name: net[name].copy() for name in _LIMITED})
            self.grid, self.bus_index, self._active = grid, net.bus.index, active
        self.allow_for(self.fixed)
        self.allow_for(sum_at(self.flexible.node, self.flexible.per_mw, grid.n_inputs))

    def allow_for(self, by_input: Complexes) -> None:
        """Make `limits` hold for flows that have power at these inputs too."""
        if by_input[~self._active].any():
            self._active = self._active | (by_input != 0)
            self.limits = NetLimits(self._net, self.grid, self._limits, self._active)

    @property
    def active(self) -> Bools:
        """The grid's inputs at which `limits` allows for power."""
        return self._active

    def _fixed_power(self, net: pandapowerNet) -> Complexes:
        """Return the power that is neither an aggregator's nor in the view, by terminal."""
        own = [t for t in FLEXIBLE_TABLES if len(uncontrolled_rows(net, t)) < len(net[t])]
        fixed = power_by_terminal(net, self.three_phase, without=(*self.view.tables, *own))
        for table in (table for table in own if table not in self.view.tables):
            kept = uncontrolled_rows(net, table)
            power = phase_power(net, table)[kept] * (-1 if table.endswith("sgen") else 1)
            power = power if self.three_phase else power.sum(axis=1, keepdims=True)
            np.add.at(fixed.reshape(len(net.bus), -1), positions(net, table)[kept], power)
        return fixed

    def names(self, chosen: Bools) -> str:
        """Return words for where the `chosen` sites are, to follow the word "bus"."""
        if not self.three_phase:
            return listed(self.bus[chosen])
        places = zip(self.bus[chosen], self.connection[chosen], strict=True)
        return listed(f"{bus} phase {CONNECTIONS[connection]}" for bus, connection in places)

    def __len__(self) -> int:
        return len(self.bus)

    def _sum(self, by_link: Floats | Ints | Bools) -> Floats:
        return np.bincount(self.site_of_link, by_link, len(self)).astype(float)

    def padded(self, by_view_site: tuple[Floats, Floats] | Floats) -> Floats:
        """Return the view's (p, q) over all sites, with generation negative."""
        size = len(self.view.bus)
        out = np.zeros((2, len(self), *np.shape(by_view_site[0])[1:]))
        out[0, :size], out[1, :size] = by_view_site
        out[:, self._n_load_sites : size] *= -1
        return out

    def table(self, time_s: float) -> Floats:
        """Return the uncontrolled power at each of SCORES: (2, sites, scores)."""
        if time_s not in self._tables:
            table = self.padded(self.view.quantiles(time_s, SCORES))
            if not np.isfinite(table).all():
                name = type(self.loads).__name__
                raise InputError(f"{name}.quantiles is not finite at {time_s:g} s. Correct it.")
            self._tables = {**dict(list(self._tables.items())[-1:]), time_s: table}
        return self._tables[time_s]

    def ends(self, table: Floats, chosen: Bools | bool = True) -> tuple[Floats, Floats]:
        """Return a table with the `chosen` sites' unknown power at its least load, and its most."""
        if self.unknown is None or not (unknown := (self.unknown * chosen)[..., None]).any():
            return table, table
        middle = table - unknown * unknown_share(SCORES)
        return middle - abs(unknown) / 2, middle + abs(unknown) / 2

    def metered_flexible(self, by_link: Complexes) -> Complexes:
        """Return what each site's meter sees of the flexible loads or generators."""
        rows, found = self.flexible, np.zeros(len(self), complex)
        for is_sgen in (False, True) if len(rows) else ():
            own = self.is_sgen == is_sgen
            found[own] = rows.by_terminal(by_link * rows.is_metered(is_sgen))[self.terminal[own]]
        return found

    def correlations(self, time_s: float | None = None) -> Floats:
        """Return each site's correlation with the others of its kind, load or generation."""
        return np.array(self.loads.correlations(time_s))[self.is_sgen.astype(int)]

    def median(self, time_s: float) -> Floats:
        """Return each site's median uncontrolled power."""
        return self.table(time_s)[..., len(SCORES) // 2]

    def solve(
        self, power: Floats, shift: Floats | None = None, *, fleets: Floats | float = 0.0
    ) -> FlowResult:
        """Solve the flow for `power` and that of the `fleets`, with scenarios on the middle axes.

        `shift` is the relative shift of each source's voltage: (scenarios, sources). The flexible
        rows draw what the net says.
        """
        if (apart := self.constant_node != self.node).any():
            own, of_fleets = np.broadcast_arrays(power, fleets)
            power = np.concatenate([own + of_fleets * ~apart, of_fleets[..., apart]], axis=-1)
        else:
            power = power + fleets
        inputs = np.append(self.node, self.constant_node[apart])
        p, q = power.reshape(2, -1, len(inputs))
        if shift is not None and shift.any():
            p, q = np.hstack([p, shift]), np.hstack([q, 0 * shift])
            inputs = np.append(inputs, self.source_inputs)
        stated = sum_at(self.flexible.node, self.flexible.stated(), len(self.fixed))
        return solve(self.grid, self.fixed + stated, inputs, p, q)


def _view_of(loads: LoadModel, three_phase: bool) -> LoadView:
    if three_phase:  # the bare base class knows nothing of which phases will have load
        return PhaseView(loads, everywhere=type(loads) is LoadModel)
    metered = np.asarray(loads.metered if isinstance(loads, FittedLoads) else [], int)
    if len(ignored := loads.bus[metered[loads.is_asymmetric[metered]]]):
        warnings.warn(
            f"The history of the asymmetric load at bus {listed(ignored)} is not used: on a "
            "balanced net, it stays at the net's power. Pass three_phase=True.",
            NetSafeWarning,
            stacklevel=4,
        )
    return LoadView(loads)


def _refuse_other_types(net: pandapowerNet, fleets: FleetTable) -> None:
    for table in fleet_table.LOAD_TABLES:
        own = fleets.in_table(table)
        row, is_across = fleets.load_row[own], fleets.connections[own, 3:].max(axis=1)
        if len(row) and (bad := is_delta(net, table)[row] != is_across).any():
            where, kind = ("phases", "delta") if is_across[bad][0] else ("phase and neutral", "wye")
            raise InputError(
                f"{rows(table, net[table].index[row[bad]])}: a fleet's devices are between "
                f"{where}. Set its type to {kind!r}."
            )
