"""`pp-netsafe check`."""

import json
from dataclasses import replace
from typing import Any

import click
import numpy as np
from pandapower import pandapowerNet

from pp_netsafe import grid
from pp_netsafe.errors import InputError, NetSafeError, listed
from pp_netsafe.messages import is_from_opendss
from pp_netsafe.study import CaseOptions, choose_limits, open_net

# In pu and in points of loading, by `three_phase`. runpp_3ph has a fixed, looser tolerance.
_AGREEMENT = {False: (1e-6, 0.01), True: (1e-5, 0.1)}


def run(name: str, options: CaseOptions, as_json: bool) -> None:
    """Say what the net holds and how our flow fares on it. An unsupported net then raises.

    A net on which our flow differs from pandapower's, or from OpenDSS's, counts as unsupported. One
    that only lacks zero-sequence data does not, but it raises too if three phases are called for.
    """
    net = open_net(name)
    sizes = {table: len(net.get(table, ())) for table in (*grid.MODELLED, *grid.UNMODELLED, "tcl")}
    facts: dict[str, Any] = {"net": name, "elements": {table: n for table, n in sizes.items() if n}}
    try:
        facts |= {"supported": True, **_solve(net, options)}
        _refuse_a_difference(facts)
    except NetSafeError as error:
        elements = getattr(error, "elements", {})
        facts |= {"supported": False, "problem": str(error), "unsupported": elements}
        raise
    finally:
        if "supported" in facts:
            click.echo(json.dumps(facts, allow_nan=False) if as_json else _words(facts))
    if facts.get("missing_data"):
        raise InputError(facts["three_phase"]["problem"])


def _solve(net: pandapowerNet, options: CaseOptions) -> dict[str, Any]:
    is_opendss = is_from_opendss(net)
    topology = grid.grid_of(net, is_opendss and options.is_three_phase(net)).topology
    limits, limit_words = choose_limits(net, options, grid.Limits())
    facts: dict[str, Any] = {
        "n_loops": len(topology.links),
        "n_unsupplied_buses": int((topology.node_of_bus < 0).sum()),
        "limits": limit_words,
    }
    if is_opendss:  # a bank of one-phase regulators is no loop
        pairs = (np.sort(placed.end_node[placed.node >= 0]) for placed in topology.placed.values())
        n_pairs = len(np.unique(np.vstack([np.zeros((0, 2)), *pairs]), axis=0))
        facts["n_loops"] = n_pairs - int((topology.parent >= 0).sum()) + len(topology.links)
        phases = {"supported": True, **_flow(net, limits, three_phase=True)}
        same = {name: phases[name] for name in phases.keys() - {"lowest", "highest", "unbalance"}}
        notes = (net.get("opendss") or {}).get("notes", [])
        return facts | same | {"compared_with": "OpenDSS", "notes": notes, "three_phase": phases}
    facts |= _flow(net, replace(limits, max_unbalance_percent=None), three_phase=False)
    is_needed = options.is_three_phase(net)
    if is_needed or (options.three_phase is None and _has_unbalanced_load(net)):
        try:
            phases = {"supported": True, **_flow(net, limits, three_phase=True)}
        except grid.MissingSequenceDataError as error:
            phases = {"supported": False, "problem": str(error), "missing_data": error.columns}
            if is_needed:
                facts = {"problem": str(error), "unsupported": {}} | facts
                facts["missing_data"] = error.columns
        except NetSafeError as error:
            if is_needed:
                raise
            phases = {"supported": False, "problem": str(error)}
        facts["three_phase"] = phases
        facts["broken_limits"] += phases.get("broken_limits", [])
    return facts


def _refuse_a_difference(facts: dict[str, Any]) -> None:
    peer = facts.get("compared_with", "runpp")
    for name, flow in ((peer, facts), ("runpp_3ph", facts.get("three_phase", {}))):
        if flow.get("agrees") is False:
            raise NetSafeError(
                f"Our flow differs from {name} on this net, so do not rely on its bounds until you "
                "know why. The manual's page on supported nets lists the known differences."
            )


def _has_unbalanced_load(net: pandapowerNet) -> bool:
    tables = [table for table in ("asymmetric_load", "asymmetric_sgen") if len(net[table])]
    powers = (grid.phase_power(net, table).reshape(-1, 3) for table in tables)
    return any(not np.allclose(power, power[:, :1], atol=0) for power in powers)


def _flow(net: pandapowerNet, limits: grid.Limits, *, three_phase: bool) -> dict[str, Any]:
    """Solve the net as it stands, and compare that with pandapower's flow."""
    own, no_power = grid.grid_of(net, three_phase), np.empty((1, 0))
    flow = grid.solve(own, grid.node_power(net, own), np.empty(0, int), no_power, no_power)
    laid_out = grid.NetLimits(net, own, limits)
    facts: dict[str, Any] = {
        "converged": bool(flow.converged[0]),
        "broken_limits": list(laid_out.broken(flow).values()),
        "agrees": None,
    }
    if flow.unbalance_percent is not None and facts["converged"]:
        vm_pu, unbalance = flow.vm_pu[0], flow.unbalance_percent[0]
        for name, find in (("lowest", np.nanargmin), ("highest", np.nanargmax)):
            row, phase = divmod(int(find(vm_pu)), 3)
            place = {
                "bus": int(net.bus.index[row]),
                "phase": laid_out.phase_name("bus", row, phase),
            }
            facts[name] = {"vm_pu": float(vm_pu[row, phase]), **place}
        if np.isfinite(unbalance).any():
            row = int(np.nanargmax(unbalance))
            facts["unbalance"] = {"percent": float(unbalance[row]), "bus": int(net.bus.index[row])}
    if three_phase and not is_from_opendss(net):
        net, facts["not_compared"] = grid.common_ground_3ph(net)
    try:
        check = grid.cross_check(net, three_phase=three_phase)
    except grid.NotConvergedError as error:
        return facts | {"problem": str(error)}
    most_pu, most_percent = _AGREEMENT[three_phase]
    agrees = check.max_vm_error_pu <= most_pu and check.max_loading_error_percent <= most_percent
    errors = {name: value if np.isfinite(value) else None for name, value in vars(check).items()}
    return facts | errors | {"agrees": agrees}


def _words(facts: dict[str, Any]) -> str:
    holds = ", ".join(f"{count:,} {table}" for table, count in facts["elements"].items())
    verdict = "yes, but three phases need more data" if "missing_data" in facts else "yes"
    lines = [("Holds", holds), ("Supported", verdict if facts["supported"] else "no")]
    if "agrees" in facts:
        topology = f"{facts['n_loops']} loops, {facts['n_unsupplied_buses']} buses unsupplied"
        lines += [("Topology", topology), (facts.get("compared_with", "runpp"), _comparison(facts))]
        unbroken = "none" if facts["converged"] else "unknown"
        if phases := facts.get("three_phase"):
            lines += _missing_lines(facts) or _phase_lines(phases, "compared_with" not in facts)
            if facts["converged"] and not phases.get("converged"):
                unbroken = "none if the load were balanced; unknown on each phase"
        lines.append(("Limits", facts["limits"]))
        lines += [("Broken", words) for words in facts["broken_limits"] or [unbroken]]
    return "\n".join(f"{title + ':':12}{words}" for title, words in lines)


def _missing_lines(facts: dict[str, Any]) -> list[tuple[str, str]]:
    """Name the columns that three phases lack. The error that follows says how to fill them."""
    missing = facts.get("missing_data", {})
    return [("Missing", f"{listed(names, 9)} in net.{table}") for table, names in missing.items()]


def _phase_lines(phases: dict[str, Any], has_own_peer: bool) -> list[tuple[str, str]]:
    if not phases["supported"]:
        return [("Phases", f"the load is unbalanced, but was not solved so. {phases['problem']}")]
    lines = [("runpp_3ph", _comparison(phases))] * has_own_peer
    if phases["converged"]:
        words = "{vm_pu:.4f} pu at bus {bus} phase {phase}"
        lines += [(name.title(), words.format(**phases[name])) for name in ("lowest", "highest")]
    if "unbalance" in phases:
        lines.append(
            ("Unbalance", "up to {percent:.2f} % at bus {bus}".format(**phases["unbalance"]))
        )
    return lines


def _comparison(facts: dict[str, Any]) -> str:
    if facts["agrees"] is None:
        return str(facts["problem"])
    errors = (facts["max_vm_error_pu"], facts["max_loading_error_percent"])
    vm, loading = (np.inf if error is None else error for error in errors)
    verdict = "agrees" if facts["agrees"] else "DIFFERS"
    if left_out := facts.get("not_compared"):
        verdict += f" without {listed(left_out, 9)}, which it does not model as we do"
    return f"{verdict}; largest difference {vm:.1e} pu and {loading:.1e} points of loading"
