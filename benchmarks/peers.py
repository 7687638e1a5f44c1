"""What the benchmarks share: a fair stopwatch, and a net as power-grid-model sees it."""

import platform
import sys
import time
from pathlib import Path

import numpy as np
import power_grid_model as pgm

from pp_netsafe.grid import grid_of, node_power
from pp_netsafe.grid.model.branches import read_branches
from pp_netsafe.grid.model.injections import scaling
from pp_netsafe.grid.model.support import positions

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from pgm_cases import input_data


def race(contestants, rounds=7):
    """Return each function's median seconds. They take turns, so that noise hits all alike."""
    times = {name: [] for name in contestants}
    for _ in range(rounds + 1):
        for name, function in contestants.items():
            started = time.perf_counter()
            function()
            times[name].append(time.perf_counter() - started)
    return {name: float(np.median(seconds[1:])) for name, seconds in times.items()}


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    return f"{len(names) or '?'} × {names[0] if names else platform.processor()}"


class PowerGridModel:
    """The same net in power-grid-model, with buses that closed switches join as one node.

    Its own converter models transformers a little differently from `runpp`. For equal accuracy,
    each branch is given here as the generic branch with the same two-port.
    """

    def __init__(self, net):
        tree = grid_of(net)
        topology, size = tree.topology, len(tree.nodes)
        self.bus_node = topology.node_of_bus
        # A loop's loose end is ours alone, so join it to the node that it belongs on.
        node = np.arange(size)
        node[topology.links[:, 0]] = topology.links[:, 1]
        ends, chains = [], []
        for table in read_branches(net, tree.base_kv):
            placed = topology.placed[table.table]
            ends.append(node[placed.end_node[placed.node >= 0]])
            chains.append(table.chain[placed.node >= 0])
        ends, (a, b, c, d) = np.vstack(ends), np.vstack(chains).reshape(-1, 4).T
        # A symmetric pi behind a ratio t has a = t·k and d = k / conj(t), with k = 1 + z·y/2.
        ratio = np.sqrt(abs(a / d)) * np.exp(1j * np.angle(a * d - b * c) / 2)
        ratio = np.where((a / ratio).real < 0, -ratio, ratio)
        z, y = b / ratio, 2 * c * ratio.conj() / (1 + a / ratio)
        fixed = node_power(net, tree, without=["load"])
        at, self.scale = self.bus_node[positions(net, "load")], scaling(net, "load")
        steady = np.flatnonzero(fixed)
        power = np.append(np.zeros(len(at)), fixed[steady]) * 1e6
        columns = {  # at 1 kV and 1 MVA, an ohm is a per unit
            "node": {"u_rated": np.full(size, 1e3)},
            "generic_branch": {
                "from_node": ends[:, 0], "to_node": ends[:, 1], "from_status": 1, "to_status": 1,
                "r1": z.real, "x1": z.imag, "g1": y.real, "b1": y.imag,
                "k": abs(ratio), "theta": np.angle(ratio), "sn": 1e6,
            },
            "sym_load": {
                "node": np.append(at, steady), "status": 1, "type": 0,
                "p_specified": power.real, "q_specified": power.imag,
            },
            "source": {
                "node": np.arange(len(topology.source_pu)), "status": 1, "sk": 1e20,
                "u_ref": abs(topology.source_pu), "u_ref_angle": np.angle(topology.source_pu),
            },
        }  # fmt: skip
        data = input_data(columns)
        self.model, self.load_ids = pgm.PowerGridModel(data), data["sym_load"]["id"][: len(at)]

    def solver(self, p_mw, q_mvar, method):
        """Return a function that solves the batch on one thread, and returns what `Feeder` does."""
        update = {
            "sym_load": {
                "id": np.tile(self.load_ids, (len(p_mw), 1)),
                "p_specified": p_mw * self.scale * 1e6,
                "q_specified": q_mvar * self.scale * 1e6,
            }
        }
        return lambda: self.model.calculate_power_flow(
            update_data=update,
            calculation_method=method,
            error_tolerance=1e-8,
            max_iterations=100,
            threading=-1,
            output_component_types={"node": ["u_pu"], "generic_branch": ["loading"]},
        )["node"]["u_pu"]
