"""The comparison of our flows with pandapower's, or with OpenDSS's."""

import copy
from dataclasses import dataclass

import numpy as np
import pandapower as pp
from pandapower import pandapowerNet

from pp_netsafe.grid import model
from pp_netsafe.grid.choice import grid_of, refuse_balanced
from pp_netsafe.grid.reference import reference_errors
from pp_netsafe.grid.results import NotConvergedError, run_distflow
from pp_netsafe.grid.results_3ph import run_distflow_3ph
from pp_netsafe.messages import is_from_opendss

# In words: the table, and a pattern for the columns whose 0 takes it away.
_OTHERWISE_IN_RUNPP_3PH = {
    "storage": ("storage", "scaling"),
    "motors": ("motor", "scaling"),
    "the constant power of wards": ("ward", "ps_mw|qs_mvar"),
    "the loads' voltage dependence": ("load", "const_.*_percent"),
    "the shunts of impedances": ("impedance", "[gb][ft]0?_pu"),
    "the z_ohm of switches": ("switch", "z_ohm"),
}


@dataclass(frozen=True)
class CrossCheck:
    """The largest differences between our flow and pandapower's."""

    max_vm_error_pu: float
    max_loading_error_percent: float


def cross_check(net: pandapowerNet, *, three_phase: bool | None = None) -> CrossCheck:
    """Compare our flow with `runpp`, or on three phases with `runpp_3ph`, on copies of the net.

    The result has `max_vm_error_pu` and `max_loading_error_percent`. An error is infinite if only
    one of the two leaves a bus unsupplied. `three_phase=None` stands for three phases if a fleet
    is on one phase. What `runpp_3ph` leaves out, such as storage, shows as an error.

    A net from OpenDSS is compared with the flow that OpenDSS found when it was read, and so must
    not have changed since.
    """
    model.refuse_unsupported(net)
    if is_from_opendss(net):
        refuse_balanced(three_phase is False)
        run_distflow_3ph(ours := copy.deepcopy(net))
        return CrossCheck(*reference_errors(ours))
    if three_phase is None:
        three_phase = "tcl_id" in net.asymmetric_load and net.asymmetric_load.tcl_id.notna().any()
    ours, theirs = copy.deepcopy(net), copy.deepcopy(net)
    (run_distflow_3ph if three_phase else run_distflow)(ours)
    shares = [name for name in net.load if name.startswith("const_")]
    theirs.load[shares] = theirs.load[shares].astype(float).fillna(0.0)  # as we read them
    (_run_sequences if three_phase else run_newton)(theirs)
    suffix, phases = ("_3ph", ("_a", "_b", "_c")) if three_phase else ("", ("",))

    def error(table: str, column: str) -> float:
        if not len(net[table]):
            return 0.0
        columns, index = [column.format(phase) for phase in phases], net[table].index
        a, b = (
            n[f"res_{table}{suffix}"].reindex(index, columns=columns).to_numpy(float)
            for n in (ours, theirs)
        )
        if three_phase and table != "bus":  # runpp_3ph gives what carries nothing 0 or NaN
            a, b = np.nan_to_num(a), np.nan_to_num(b)
        differs = (a != b) & ~(np.isnan(a) & np.isnan(b))
        return float(np.nan_to_num(abs(a[differs] - b[differs]), nan=np.inf).max(initial=0.0))

    rated = ("line", "trafo") if three_phase else model.RATED_TABLES
    loading = max(error(table, "loading{}_percent") for table in rated)
    return CrossCheck(error("bus", "vm{}_pu"), loading)


def common_ground_3ph(net: pandapowerNet) -> tuple[pandapowerNet, list[str]]:
    """Return a copy without all that `runpp_3ph` is known to get wrong, and words for that.

    A difference that remains on the copy has no known cause.
    """
    topology = grid_of(net, three_phase=True).topology
    net, left_out = copy.deepcopy(net), []
    for words, (table, columns) in _OTHERWISE_IN_RUNPP_3PH.items():
        cells = net[table].filter(regex=f"^({columns})$")
        is_used = net.switch.et == "b" if table == "switch" else model.in_service(net, table)
        if (found := is_used & cells.astype(float).fillna(0.0).any(axis=1)).any():
            net[table].loc[found, cells.columns] = 0.0
            left_out.append(words)
    for table in ("shunt", "ward"):  # even out of service, it replaces the source's admittance
        node = topology.node_of_bus[model.positions(net, table)]
        if (at_source := (node >= 0) & (node < len(topology.source_pu))).any():
            net[table] = net[table][~at_source].copy()
            left_out.append(f"{table}s at a source")
    for table in ("load", "sgen", "asymmetric_load", "asymmetric_sgen"):  # as we read them
        net[table]["type"] = np.where(model.is_delta(net, table), "delta", "wye")
    return net, left_out


def _run_sequences(net: pandapowerNet) -> None:
    """Run `runpp_3ph`, which can claim convergence with no numbers."""
    for name in ("gf0_pu", "bf0_pu", "gt0_pu", "bt0_pu"):  # as we read them
        net.impedance[name] = model.optional(net, "impedance", name, 0.0)
    try:
        pp.runpp_3ph(net, max_iteration=100)
    except (pp.LoadflowNotConverged, NotImplementedError, ValueError) as error:
        raise NotConvergedError(
            f"runpp_3ph cannot solve this net ({error}), so there is nothing to compare with."
        ) from None
    if net.res_bus_3ph.vm_a_pu.isna().all():
        raise NotConvergedError("runpp_3ph has diverged, so there is nothing to compare with.")


def run_newton(net: pandapowerNet) -> None:
    """Run `runpp`, as tightly as it converges."""
    for tolerance_mva, init in ((1e-10, "auto"), (1e-8, "auto"), (1e-8, "flat")):
        try:
            pp.runpp(net, algorithm="nr", tolerance_mva=tolerance_mva, init=init, max_iteration=30)
        except (pp.LoadflowNotConverged, FloatingPointError, np.linalg.LinAlgError) as error:
            failure = error
        else:
            return
    raise NotConvergedError(
        f"runpp cannot solve this net ({failure}), so there is nothing to compare with. "
        "A branch with zero impedance is a common cause."
    )
