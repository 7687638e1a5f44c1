"""The results of a flow, each as the size of one or more phasors that are linear in voltage."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Records
from pp_netsafe.grid.model import RATED_TABLES, WINDINGS
from pp_netsafe.grid.nodal.network import TO_SEQUENCES, Network

# A result is the largest size among the phasors from `first` to `stop`, the ratio of two sizes, or
# the real or imaginary part of one phasor. Then `blank` is added.
LARGEST, RATIO, REAL, IMAGINARY = range(4)
COLUMN = np.dtype([("first", "u4"), ("stop", "u4"), ("mode", "i4"), ("blank", "f8")], align=True)


class Columns(NamedTuple):
    """Results, and the phasors that they are made of."""

    records: Records  # of COLUMN
    forms: sparse.csr_array  # (phasors, nodes)

    @classmethod
    def parts_of(cls, forms: sparse.csr_array) -> "Columns":
        """Return the real and the imaginary part of each phasor, in turn."""
        records = np.zeros(2 * forms.shape[0], COLUMN)
        records["first"], records["mode"] = np.divmod(np.arange(len(records)), 2)
        records["stop"], records["mode"] = records["first"] + 1, REAL + records["mode"]
        return cls(records, forms)

    def at(self, voltage: Complexes) -> Floats:
        """Return the results of one flow."""
        phasors, first = np.append(self.forms @ voltage, 1), self.records["first"].astype(int)
        size = abs(phasors)
        by_mode = [
            np.maximum.reduceat(size[:-1], first),
            size[first] / np.maximum(size[first + 1], 1e-30),
            phasors[first].real,
            phasors[first].imag,
        ]
        return np.choose(self.records["mode"], by_mode) + self.records["blank"]


def result_columns(network: Network) -> Columns:
    """Return the voltages, then the loadings of the RATED_TABLES, each by row and phase.

    On three phases each bus's unbalance follows. As in `runpp`, a branch that carries nothing has
    the loading 0 between supplied buses, and NaN otherwise. A phase that does not exist is NaN.
    """
    if "columns" in network.cache:
        return network.cache["columns"]
    topology, n_phases = network.topology, network.n_phases
    parts = [(network.bus_voltage, 1, LARGEST, np.where(_is_empty(network.bus_voltage), np.nan, 0))]
    for table in RATED_TABLES:
        size = network.sizes[table]
        if table not in network.into:
            empty = sparse.csr_array((size * n_phases, network.n_nodes))
            parts.append((empty, 1, LARGEST, np.full(size * n_phases, np.nan)))
            continue
        rated, placed = network.branches[table].rated_pu, topology.placed[table]
        weight = np.divide(100, rated, out=np.zeros(rated.shape), where=rated > 0)
        forms = sparse.diags_array(np.repeat(weight, n_phases)) @ network.into[table]
        blank = np.where((placed.node >= 0) & (rated == 0).any(axis=1), np.inf, 0.0)
        blank[(placed.end_node < 0).any(axis=1) | np.isnan(rated).any(axis=1)] = np.nan
        n_legs = len(WINDINGS) if table == "trafo3w" else 1
        order = np.arange(forms.shape[0]).reshape(n_legs, size, 2, n_phases).transpose(1, 3, 0, 2)
        blank = np.repeat(np.fmax.reduce(blank.reshape(n_legs, size)), n_phases)
        is_absent = np.logical_and.reduce(_is_empty(network.into[table])[order], axis=(2, 3))
        blank[(is_absent & ~is_absent.all(axis=1, keepdims=True)).ravel()] = np.nan
        parts.append((_without_repeats(forms[order.ravel()]), 2 * n_legs, LARGEST, blank))
    if network.three_phase:
        negative_and_positive = TO_SEQUENCES[[2, 1]] * [[100], [1]]
        has_three = network.nodes_at(topology.node_of_bus).min(axis=1) >= 0
        voltage = network.voltage_at(np.where(has_three, topology.node_of_bus, -1))
        forms = sparse.kron(sparse.eye_array(len(has_three)), negative_and_positive) @ voltage
        parts.append((forms, 2, RATIO, np.where(has_three, 0.0, np.nan)))
    _, width, mode, blanks = zip(*parts, strict=True)
    counts = list(map(len, blanks))
    records = np.zeros(sum(counts), COLUMN)
    records["stop"] = np.cumsum(np.repeat(width, counts))
    records["first"] = records["stop"] - np.repeat(width, counts)
    records["mode"], records["blank"] = np.repeat(mode, counts), np.concatenate(blanks)
    found = Columns(records, sparse.csr_array(sparse.vstack([part[0] for part in parts])))
    return network.cache.setdefault("columns", found)


def _is_empty(forms: sparse.csr_array) -> Bools:
    return np.diff(forms.indptr) == 0


def _without_repeats(by_end: sparse.csr_array) -> sparse.csr_array:
    """Clear the second of each pair of rows where it mirrors the first, as with no shunt."""
    size, left = (abs(part).sum(axis=1) for part in (by_end[::2], by_end[::2] + by_end[1::2]))
    kept = np.column_stack([np.ones(len(size)), left > 1e-14 * size]).ravel()
    found = sparse.csr_array(sparse.diags_array(kept) @ by_end)
    found.eliminate_zeros()
    return found
