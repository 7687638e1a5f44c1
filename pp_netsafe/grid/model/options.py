"""Every option of `runpp`, and what pp-netsafe does with it."""

import warnings
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

from pandapower import pandapowerNet

from pp_netsafe.errors import NetSafeWarning, UnsupportedElementError

# These change the answer of `runpp`. pp-netsafe reproduces the value given here.
MODEL: dict[str, Any] = {
    "calculate_voltage_angles": True,
    "trafo_model": "t",
    "trafo_loading": "current",
    "voltage_depend_loads": True,
    "switch_rx_ratio": 2,
    "consider_line_temperature": False,
    "distributed_slack": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "neglect_open_switch_branches": False,
    "tdpf": False,
    "trafo3w_losses": "hv",
}

# These ask for a rougher flow, and `runpp` ignores them in a call.
_FULL_FLOW = {"ac": True, "mode": "pf"}
# These decide how `runpp` reaches the solution, and not which one it is.
_SOLVER = (
    "algorithm", "init", "init_vm_pu", "init_va_degree", "init_results", "max_iteration",
    "tolerance_mva", "check_connectivity", "numba", "lightsim2grid", "use_umfpack", "permc_spec",
    "recycle", "only_v_results", "v_debug", "VERBOSE",
)  # fmt: skip
# These act only on an element, or together with an option, that is refused.
_DORMANT = (
    "delta", "delta_q", "p_lim_default", "q_lim_default", "tolerance_mva_pv",
    "max_iter_pv", "pv_bus_model", "copy_constraints_to_ppc", "tdpf_delay_s", "tdpf_update_r_theta",
)  # fmt: skip
# pandapower's control, time series and contingency loops hand their own options on to the flow.
_LOOPS = (
    "run", "max_iter", "ctrl_variables", "continue_on_divergence", "check_each_level", "kwargs",
    "progress_function", "output_writer", "start_step", "stop_step", "raise_errors", "pf_options",
    "pf_options_nminus1",
)  # fmt: skip
# `run_distflow` honours run_control. Like `runpp`, it reads it from the call alone.
KNOWN = frozenset((*MODEL, *_FULL_FLOW, *_SOLVER, *_DORMANT, *_LOOPS, "run_control"))

# The others take a voltage-dependent load for one of constant power.
_ZIP_ALGORITHMS = ("nr", "iwamoto_nr", "bfsw")


def check_options(net: pandapowerNet, options: Mapping[str, Any], where: str) -> None:
    """Raise if an option asks `runpp` for another model, and warn of one that is left out."""
    for name, value in options.items():
        is_idle = name == "trafo3w_losses" and not net.trafo3w.in_service.any()
        if name in MODEL and value != MODEL[name] and not is_idle:
            raise UnsupportedElementError(
                f"{where} has {name}={value!r}, and pp-netsafe models only "
                f"{name}={MODEL[name]!r}. Remove the option."
            )
        if reason := _why_ignored(net, name, value):
            warnings.warn(
                f"{where} has {name}, which is ignored: {reason}.", NetSafeWarning, stacklevel=3
            )


def _why_ignored(net: pandapowerNet, name: str, value: Any) -> str:
    """Return why an option has no effect, with the remedy, if the user may expect one."""
    if name not in KNOWN:
        close = get_close_matches(str(name), KNOWN, 1)
        return "runpp has no such option. Remove it" + (f", or write {close[0]}" if close else "")
    if name in _FULL_FLOW and value != _FULL_FLOW[name]:
        return f"pp-netsafe solves the full AC flow. Remove {name}={value!r}"
    if name == "algorithm" and value not in _ZIP_ALGORITHMS and _has_zip_loads(net):
        return (
            f"pp-netsafe models the loads' voltage dependence, which runpp leaves out with "
            f"{value!r}. Remove it"
        )
    return ""


def _has_zip_loads(net: pandapowerNet) -> bool:
    return bool(net.load.filter(regex="^const_[iz]_").astype(float).fillna(0.0).to_numpy().any())
