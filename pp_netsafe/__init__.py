"""Network-safe limits for aggregators of flexible devices, for pandapower."""

from importlib import import_module
from pkgutil import extend_path
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
# In a checkout `networks` lies outside this folder, so look in the installed copy too.
__path__ = extend_path(__path__, __name__)

# Names load on first use: importing pandapower takes seconds, and `--help` should not wait.
_HOMES = {
    "aggregator": ["Aggregator"],
    "control": ["NetSafeController"],
    "envelope_control": ["EnvelopeController"],
    "errors": ["NetSafeError", "NetSafeWarning", "UnsupportedElementError"],
    "fleet": [
        "TclSpec",
        "baseline_mw",
        "create_tcl_fleet",
        "create_tcl_fleets_from_list",
        "populate_tcl_fleets",
        "set_flexible",
    ],
    "grid": ["Feeder", "Limits", "cross_check", "run_distflow", "run_distflow_3ph"],
    "io": [
        "read_ambient",
        "read_device_list",
        "read_meter_history",
        "read_network",
        "read_regulation_signal",
    ],
    "loads": ["FittedLoads", "LoadModel", "NormalLoads", "ProfileLoads"],
    "messages": ["CommandSet", "FleetReport", "MeterReading", "envelopes_for"],
    "planning": ["operating_envelopes", "regulation_capacity"],
    "simulation": ["simulate", "warm_up"],
    "study": ["synthetic_signal"],
    "utility": ["Utility"],
}
_MODULES = {"networks": "networks", "plots": "pages.plots"}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted([*_HOME_OF, *_MODULES])

if TYPE_CHECKING:
    from pp_netsafe import networks as networks  # type: ignore[attr-defined]
    from pp_netsafe.aggregator import Aggregator as Aggregator
    from pp_netsafe.control import NetSafeController as NetSafeController
    from pp_netsafe.envelope_control import EnvelopeController as EnvelopeController
    from pp_netsafe.errors import NetSafeError as NetSafeError
    from pp_netsafe.errors import NetSafeWarning as NetSafeWarning
    from pp_netsafe.errors import UnsupportedElementError as UnsupportedElementError
    from pp_netsafe.fleet import TclSpec as TclSpec
    from pp_netsafe.fleet import baseline_mw as baseline_mw
    from pp_netsafe.fleet import create_tcl_fleet as create_tcl_fleet
    from pp_netsafe.fleet import create_tcl_fleets_from_list as create_tcl_fleets_from_list
    from pp_netsafe.fleet import populate_tcl_fleets as populate_tcl_fleets
    from pp_netsafe.fleet import set_flexible as set_flexible
    from pp_netsafe.grid import Feeder as Feeder
    from pp_netsafe.grid import Limits as Limits
    from pp_netsafe.grid import cross_check as cross_check
    from pp_netsafe.grid import run_distflow as run_distflow
    from pp_netsafe.grid import run_distflow_3ph as run_distflow_3ph
    from pp_netsafe.io import read_ambient as read_ambient
    from pp_netsafe.io import read_device_list as read_device_list
    from pp_netsafe.io import read_meter_history as read_meter_history
    from pp_netsafe.io import read_network as read_network
    from pp_netsafe.io import read_regulation_signal as read_regulation_signal
    from pp_netsafe.loads import FittedLoads as FittedLoads
    from pp_netsafe.loads import LoadModel as LoadModel
    from pp_netsafe.loads import NormalLoads as NormalLoads
    from pp_netsafe.loads import ProfileLoads as ProfileLoads
    from pp_netsafe.messages import CommandSet as CommandSet
    from pp_netsafe.messages import FleetReport as FleetReport
    from pp_netsafe.messages import MeterReading as MeterReading
    from pp_netsafe.messages import envelopes_for as envelopes_for
    from pp_netsafe.pages import plots as plots
    from pp_netsafe.planning import operating_envelopes as operating_envelopes
    from pp_netsafe.planning import regulation_capacity as regulation_capacity
    from pp_netsafe.simulation import simulate as simulate
    from pp_netsafe.simulation import warm_up as warm_up
    from pp_netsafe.study import synthetic_signal as synthetic_signal
    from pp_netsafe.utility import Utility as Utility


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        value = import_module(f"{__name__}.{_MODULES[name]}")
    elif name in _HOME_OF:
        value = getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    else:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
