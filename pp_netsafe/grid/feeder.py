"""Batch power flow on a pandapower net."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike
from pandapower import pandapowerNet

from pp_netsafe.common import checks
from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints
from pp_netsafe.errors import InputError, rows
from pp_netsafe.grid import nodal
from pp_netsafe.grid.choice import grid_of, refuse_balanced
from pp_netsafe.grid.model import CONNECTIONS, MODELLED, UNMODELLED, Grid, injections, positions
from pp_netsafe.grid.sweep import Tree, new_batch_buffers, solve_rows
from pp_netsafe.messages import bus_connections, is_from_opendss
from pp_netsafe.simd.compiled import WIDE_LANES
from pp_netsafe.simd.threads import spread

MAX_RESULT_CELLS = 1_000_000_000
_THREE_PHASE_DATA = {
    *MODELLED, *UNMODELLED, "trafo_characteristic_table", "shunt_characteristic_table",
    "user_pf_options",
}  # fmt: skip


@dataclass(frozen=True)
class FlowResult:
    """Results by scenario, with columns in table row order. A diverged scenario is all NaN.

    On three phases, voltages and loadings have a last axis for the phases a, b and c.
    """

    vm_pu: Floats
    line_loading_percent: Floats
    trafo_loading_percent: Floats
    converged: Bools
    trafo3w_loading_percent: Floats
    unbalance_percent: Floats | None = None  # by bus, on three phases


class Feeder:
    """A net as it stands at this call, ready for many power flows.

    Later changes to the net do not reach it. Raises `UnsupportedElementError` if the net holds
    something that is not modelled.
    """

    def __init__(self, net: pandapowerNet) -> None:
        checks.net(net)
        self._grid = grid = grid_of(net, three_phase=is_from_opendss(net))
        self._fixed = node_power(net, grid, without=["load"])
        self._scaling = injections.scaling(net, "load")
        at = grid.topology.node_of_bus[positions(net, "load")]
        self._at_node = np.where(self._scaling != 0, at, -1)
        # Three phases are laid out when first asked for, as a balanced net may lack their data.
        self._net = pandapowerNet(
            {
                name: copy.copy(table) if name in _THREE_PHASE_DATA else table
                for name, table in net.items()
            }
        )

    def solve(self, p_mw: ArrayLike, q_mvar: ArrayLike) -> FlowResult:
        """Solve one flow per row of `p_mw` and `q_mvar`, each (scenarios, len(net.load)).

        They replace the columns of `net.load` with those names, so `scaling` and `in_service`
        still apply. A scenario that holds NaN does not converge. The result has `vm_pu`,
        `line_loading_percent` and `trafo_loading_percent`, a row per scenario, and `converged`.
        """
        refuse_balanced(self._grid.three_phase)
        p, q = _checked(p_mw, q_mvar, (len(self._at_node),), "one column per row of net.load")
        return solve(self._grid, self._fixed, self._at_node, p, q, self._scaling)

    def solve_3ph(self, p_mw: ArrayLike, q_mvar: ArrayLike) -> FlowResult:
        """Solve one three-phase flow per scenario of `p_mw` and `q_mvar`.

        Each is (scenarios, len(net.asymmetric_load), 3), and replaces that table's power on the
        phases a, b and c. The result is as that of `solve`, with a last axis for the phases, and
        also has each bus's `unbalance_percent`.
        """
        grid, fixed, at_input, scale, is_absent = self._three_phases
        words = "by row of net.asymmetric_load and by phase"
        p, q = (
            x.reshape(len(x), at_input.size) for x in _checked(p_mw, q_mvar, at_input.shape, words)
        )
        if any((bad := part[:, is_absent].any(axis=0)).any() for part in (p, q)):
            index = self._net.asymmetric_load.index[np.unique(np.flatnonzero(is_absent)[bad] // 3)]
            raise InputError(
                f"{rows('asymmetric_load', index)}: is given power on a phase that its bus does "
                "not have. Set that to 0."
            )
        return solve(grid, fixed, at_input.ravel(), p, q, np.repeat(scale, 3))

    @cached_property
    def _three_phases(self) -> tuple[Grid, Complexes, Ints, Floats, Bools]:
        net, table = self._net, "asymmetric_load"
        grid, scale = grid_of(net, three_phase=True), injections.scaling(net, table)
        own = 3 * injections.is_delta(net, table)[:, None] + np.arange(3)
        at = np.take_along_axis(row_inputs(net, grid, table), own, axis=1)
        exists = np.take_along_axis(bus_connections(net)[positions(net, table)], own, axis=1)
        at = np.where(scale[:, None] != 0, at, -1)
        return grid, node_power(net, grid, [table]), at, scale, ~exists.ravel()


def _checked(
    p_mw: ArrayLike, q_mvar: ArrayLike, shape: tuple[int, ...], words: str
) -> list[Floats]:
    found = []
    for name, values in (("p_mw", p_mw), ("q_mvar", q_mvar)):
        try:
            found.append(array := np.asarray(values, float))
            found[-1] = array[None] if array.ndim == len(shape) else array
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must hold numbers: {error}") from None
        if found[-1].shape[1:] != shape:
            raise InputError(
                f"{name} has shape {found[-1].shape}; it must be (scenarios, "
                f"{', '.join(map(str, shape))}), {words}."
            )
    if (sizes := list(map(len, found)))[0] != sizes[1]:
        raise InputError(f"p_mw has {sizes[0]} scenarios and q_mvar {sizes[1]}. Give both as many.")
    return found


def node_power(net: pandapowerNet, grid: Grid, without: Iterable[str] = ()) -> Complexes:
    """Return the grid's inputs as the net's elements set them, except the tables `without`."""
    by_terminal = injections.power_by_terminal(net, grid.three_phase, without)
    if grid.constant_input_of_terminal is grid.input_of_terminal:
        return grid.inputs(by_terminal)
    constant = injections.power_by_terminal(net, grid.three_phase, without, only_constant=True)
    return grid.inputs(by_terminal, constant)


def row_inputs(net: pandapowerNet, grid: Grid, table: str) -> Ints:
    """Return the input of each of a table's rows on three phases: (rows, CONNECTIONS)."""
    terminal = len(CONNECTIONS) * positions(net, table)[:, None] + np.arange(len(CONNECTIONS))
    is_constant = injections.is_constant(net, table)[:, None]
    return np.where(
        is_constant, grid.constant_input_of_terminal[terminal], grid.input_of_terminal[terminal]
    )


def solve(
    grid: Grid, fixed: Complexes, at_input: Ints, p: Floats, q: Floats, scale: Floats | None = None
) -> FlowResult:
    """Solve for the grid's inputs `fixed`, plus each row of `p` and `q` at those `at_input`."""
    n_phases, size = grid.n_phases, len(p)
    if size * n_phases * sum(grid.sizes.values()) > MAX_RESULT_CELLS:
        raise InputError(
            f"{size:,} scenarios of this net give more than the limit of {MAX_RESULT_CELLS:,} "
            "results. Solve them in several calls."
        )
    scale = np.ones(len(at_input)) if scale is None else scale
    if isinstance(grid, Tree):
        out, converged = _sweep(grid, fixed, at_input, p, q, scale)
    else:
        assert isinstance(grid, nodal.Network)
        with np.errstate(invalid="ignore"):  # inf in a column that is out of service
            p, q = (np.ascontiguousarray(part * scale) for part in (p, q))
        out, converged = nodal.solve_columns(
            grid, nodal.result_columns(grid), fixed, at_input, p, q
        )
    *parts, unbalance = np.split(out, n_phases * np.cumsum(list(grid.sizes.values())), axis=1)
    if grid.three_phase:
        parts = [part.reshape(size, part.shape[1] // 3, 3) for part in parts]
    vm_pu, line, trafo, trafo3w = parts
    if not trafo3w.size:  # on a tree, none is in service
        trafo3w = np.full((size, grid.sizes["trafo3w"], *vm_pu.shape[2:]), np.nan)
    return FlowResult(
        vm_pu, line, trafo, converged, trafo3w, unbalance if grid.three_phase else None
    )


def _sweep(
    tree: Tree, fixed: Complexes, at_node: Ints, p: Floats, q: Floats, scale: Floats
) -> tuple[Floats, Bools]:
    columns, size = tree.result_columns, len(p)
    out, converged = np.empty((size, len(columns))), np.empty(size, bool)
    # One layout, so that the kernel compiles once.
    p, q = (np.require(part, float, ["C", "W"]) for part in (p, q))
    buffers = cache(lambda worker: new_batch_buffers(tree.n_rows))

    def task(worker: int, first: int, stop: int) -> None:
        solve_rows(
            tree.nodes, tree.loop_steps, tree.idle_voltage, buffers(worker), fixed, at_node, scale,
            p[first:stop], q[first:stop], columns, out[first:stop], converged[first:stop],
        )  # fmt: skip

    spread(task, size, 3 * len(tree.nodes), WIDE_LANES)
    return out, converged
