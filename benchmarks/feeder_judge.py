"""A power flow for the IEEE European LV feeder that shares no code with pp-netsafe.

Each home has one phase, so the feeder reduces to the impedances between homes. Those of the lines
come from the net's tables, and that of the supply from one `runpp_3ph`.
"""

import copy

import networkx as nx
import numpy as np
import pandapower as pp
from pandapower.topology import create_nxgraph

TURN = np.exp(-2j * np.pi / 3 * np.arange(3))
FROM_SEQUENCES = np.column_stack([TURN**0, TURN, TURN**2])
N_NEAREST = 6  # voltage limits, for each case of load, whose worst corners are solved


def by_phase(sequences):
    return FROM_SEQUENCES @ np.diag(sequences) @ np.linalg.inv(FROM_SEQUENCES)


def solved(net, bus, phase, power_kva):
    """`runpp_3ph` with these loads alone. Return the phasors in pu: (buses, 3)."""
    net = copy.deepcopy(net)
    net.asymmetric_load["in_service"] = net.asymmetric_sgen["in_service"] = False
    for at, letter, mva in zip(bus, np.array(list("abc"))[phase], power_kva / 1e3, strict=True):
        cells = {f"p_{letter}_mw": mva.real, f"q_{letter}_mvar": mva.imag}
        pp.create_asymmetric_load(net, at, **cells)
    pp.runpp_3ph(net, numba=False, tolerance_mva=1e-9)
    vm, va = (net.res_bus_3ph.filter(regex=f"^{x}_[abc]_").to_numpy() for x in ("vm", "va"))
    return vm * np.exp(1j * np.deg2rad(va))


class Judge:
    """Power is consumption in kVA, with the homes on the last axis."""

    def __init__(self, net, bus, phase, limits):
        self.net, self.bus, self.phase, self.limits = net, bus, phase, limits
        root, line = int(net.trafo.lv_bus.iloc[0]), net.line
        self.volts = 1e3 * net.bus.vn_kv[root] / 3**0.5
        graph = create_nxgraph(net, multi=False, include_trafos=False)
        paths = nx.shortest_path(graph, root)
        forks = [node for node in paths if graph.degree[node] > 2]
        self.watched = np.union1d(bus, [root, *forks])
        on_path = np.zeros((len(net.bus), len(line)))
        for node in self.watched:
            for edge in nx.utils.pairwise(paths[node]):
                on_path[node, graph.edges[edge]["key"][1]] = 1
        z1 = ((line.r_ohm_per_km + 1j * line.x_ohm_per_km) * line.length_km).to_numpy(complex)
        z0 = ((line.r0_ohm_per_km + 1j * line.x0_ohm_per_km) * line.length_km).to_numpy(complex)
        shared1, shared0 = ((on_path[self.watched] * z) @ on_path[bus].T for z in (z1, z0))
        is_own = np.arange(3)[:, None] == phase
        z = (shared0 - shared1)[:, None] / 3 + shared1[:, None] * is_own
        self.z = (z + self._supply(root)[:, phase]).reshape(-1, len(bus))
        self.own = 3 * np.searchsorted(self.watched, bus) + phase
        self.idle = np.tile(self.source, len(self.watched))
        rated_a = np.append(
            1e3 * line.max_i_ka.to_numpy(float), 1e6 * net.trafo.sn_mva.iloc[0] / 3 / self.volts
        )
        carried = np.vstack([on_path[bus].T, np.ones(len(bus))]) / rated_a[:, None]
        self.loading = np.unique((carried[:, None] * is_own).reshape(-1, len(bus)), axis=0)

    def _supply(self, root):
        """Return the impedance behind the busbar, by phase, and keep its voltage with no load."""
        idle, loaded = (
            self.volts * solved(self.net, [root], [0], np.array([kva]))[root] for kva in (1e-3, 1e2)
        )
        self.source, amperes = idle, np.conj(1e5 / loaded[0])
        return by_phase(3 * np.linalg.solve(FROM_SEQUENCES, idle - loaded) / amperes)

    def currents(self, power):
        """Return each home's amperes, or NaN where the voltage collapses."""
        idle, z = self.idle[self.own], self.z[self.own].T
        volts = idle + 0 * power
        for _ in range(60):
            amperes = np.conj(1e3 * power / volts)
            volts, before = idle - amperes @ z, volts
            if (settled := abs(volts - before).max(axis=-1, keepdims=True) < 1e-4).all():
                break
        return np.where(settled, amperes, np.nan)

    def _voltage_excess(self, amperes):
        vm_pu = abs(self.idle - amperes @ self.z.T) / self.volts
        return np.concatenate([vm_pu - self.limits.max_vm_pu, self.limits.min_vm_pu - vm_pu], -1)

    def is_broken(self, power):
        """Return whether the voltage collapses, or any bus or branch is beyond its limit."""
        amperes = self.currents(power)
        is_carried = abs(amperes @ self.loading.T).max(axis=-1) <= 1
        return ~(is_carried & (self._voltage_excess(amperes).max(axis=-1) <= 0))

    def can_be_broken(self, load, least, most):
        """Return, for each case of `load`, whether some use between `least` and `most` breaks one.

        The slopes pick each voltage limit's worst corner, and are taken again there. Currents are
        greatest where all draw their most, or all their least.
        """

        def excess(power):
            return self._voltage_excess(self.currents(power))

        def slopes(use):
            return excess(mean + use + 0.01 * np.eye(len(use))) - excess(mean + use)

        mean, middle = load.mean(axis=0), (least + most) / 2
        corners = np.where(slopes(middle).T > 0, most, least)
        rise = excess(mean + corners).diagonal() - excess(mean + middle)
        nearest = np.argsort(-excess(load + middle) - rise, axis=1)[:, :N_NEAREST]
        again = corners.copy()
        for limit in np.unique(nearest):
            again[limit] = np.where(slopes(corners[limit])[:, limit] > 0, most, least)
        ends = np.broadcast_to([least, most], (len(load), 2, len(most)))
        uses = np.concatenate([corners[nearest[:, :1]], again[nearest], ends], axis=1)
        return self.is_broken(load[:, None] + uses).any(axis=1)

    def head(self, power):
        """Return the power that leaves the transformer on each phase, in kVA."""
        amperes = self.currents(power)
        busbar = (self.idle - self.z @ amperes)[:3]
        return busbar * np.conj((np.arange(3)[:, None] == self.phase) @ amperes) / 1e3

    def error_pu(self, power):
        """Return the largest difference in voltage from `runpp_3ph`."""
        theirs = solved(self.net, self.bus, self.phase, power)[self.watched].ravel()
        return abs(abs(self.idle - self.z @ self.currents(power)) / self.volts - abs(theirs)).max()
