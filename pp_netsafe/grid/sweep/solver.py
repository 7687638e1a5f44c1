"""The sweep as a `MarginSolver`: a tree and its limits, laid out for the kernels."""

from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Complexes, Floats, Records
from pp_netsafe.grid.model import MarginBuffers, margin_buffers
from pp_netsafe.grid.sweep import enclosure, sensitivity
from pp_netsafe.grid.sweep.tree import Tree
from pp_netsafe.simd.compiled import single_precision

_ROUNDINGS_PER_STEP = 8  # of a complex multiply-add, and of its operands


class SweepSolver(NamedTuple):
    """A tree and its limits, all in double precision or all in single."""

    nodes: Records  # (nodes,) of tree.NODE
    loop_steps: Records  # of tree.LOOP_STEP
    limits: Records  # (nodes,) of enclosure.NODE_LIMITS
    steps: Records  # of sensitivity.STEP
    # (3, nodes): the voltages that sweeps start from, their directions, and the voltages with no
    # load. Each node's rectangles are drawn in the frame of its direction.
    centre: Complexes
    rounding_pu: float  # the most that rounding can move a voltage
    n_rows: int

    find_margins = staticmethod(enclosure.enclose)  # type: ignore[misc]
    mean_voltage = staticmethod(enclosure.average_voltage)  # type: ignore[misc]
    set_centre = staticmethod(enclosure.turn_frames)  # type: ignore[misc]

    @property
    def idle_voltage(self) -> Complexes:
        return self.centre[2]

    def new_buffers(self) -> MarginBuffers:
        is_single = self.centre.dtype == np.complex64
        return margin_buffers(self.n_rows, 3 * len(self.nodes), is_single=is_single)


def sweep_solvers(
    tree: Tree, min_vm_pu: Floats, max_vm_pu: Floats, max_loading_percent: dict[str, Floats]
) -> tuple[SweepSolver, SweepSolver]:
    """Return the solver in single and in double precision. Limits are by row, and NaN if none."""
    nodes, topology = tree.nodes, tree.topology
    limits = np.zeros(len(nodes), enclosure.NODE_LIMITS)
    limits["v_max"] = np.inf
    np.fmax.at(limits["v_min"], topology.node_of_bus, min_vm_pu)
    np.fmin.at(limits["v_max"], topology.node_of_bus, max_vm_pu)
    sources, vm = limits[: len(topology.source_pu)], abs(topology.source_pu)
    sources["shift"][:, 0] = (sources["v_min"] - 1e-12) / vm - 1
    sources["shift"][:, 1] = (sources["v_max"] + 1e-12) / vm - 1
    for table, limit in max_loading_percent.items():
        if (limited := ~np.isnan(limit)).any() and table in tree.rated_pu:
            allowed = tree.rated_pu[table][limited] * limit[limited, None] / 100
            limits["weight"][topology.placed[table].node[limited]] = 1 / allowed
    limits["weight"][:, 1] *= abs(nodes["j_above"])
    limits["y"] = np.column_stack([nodes["y_below"], nodes["y_above"] / nodes["j_above"]])
    limits["y_size"], limits["is_looped"] = abs(limits["y"]), sensitivity.looped_nodes(tree)

    steps = sensitivity.sensitivity_steps(tree, limits["weight"][:, 0] > 0)
    parts, centre = (nodes, tree.loop_steps, limits, steps), np.array([tree.idle_voltage] * 3)
    rounding = _ROUNDINGS_PER_STEP * sensitivity.rounding_steps(tree)
    single = [part.astype(single_precision(part.dtype)) for part in parts]
    return (
        SweepSolver._make([*single, centre.astype("c8"), rounding * 2.0**-24, tree.n_rows]),
        SweepSolver._make([*parts, centre, rounding * 2.0**-53, tree.n_rows]),
    )
