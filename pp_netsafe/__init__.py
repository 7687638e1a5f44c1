"""Network-safe coordination of thermostatically controlled loads, for pandapower."""

from importlib import import_module
from pkgutil import extend_path
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
# In a checkout `networks` lies outside this folder, so look in the installed copy too.
__path__ = extend_path(__path__, __name__)

# Names load on first use: importing pandapower takes seconds, and `--help` should not wait.
_HOMES = {
    "aggregator.party": ["Aggregator"],
    "control": ["NetSafeController"],
    "errors": ["NetSafeError", "NetSafeWarning", "UnsupportedElementError"],
    "fleet.create": ["create_tcl_fleet", "create_tcl_fleets_from_list", "populate_tcl_fleets"],
    "fleet.spec": ["TclSpec"],
    "fleet.tables": ["baseline_mw"],
    "grid.feeder": ["Feeder"],
    "grid.limits": ["Limits"],
    "grid.results": ["cross_check", "run_distflow"],
    "io.devices": ["read_device_list"],
    "io.meters": ["read_meter_history"],
    "io.network": ["read_network"],
    "io.signal": ["read_regulation_signal"],
    "messages": ["CommandSet", "FleetReport", "MeterReading"],
    "study.capacity": ["regulation_capacity"],
    "study.simulate": ["simulate"],
    "study.synthetic": ["synthetic_signal"],
    "utility.fitted": ["FittedLoads"],
    "utility.loads": ["LoadModel", "NormalLoads"],
    "utility.party": ["Utility"],
    "utility.profiles": ["ProfileLoads"],
}
_MODULES = {"networks": "networks", "plots": "study.plots"}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted([*_HOME_OF, *_MODULES])

if TYPE_CHECKING:
    from pp_netsafe import networks as networks  # type: ignore[attr-defined]
    from pp_netsafe.aggregator.party import Aggregator as Aggregator
    from pp_netsafe.control import NetSafeController as NetSafeController
    from pp_netsafe.errors import NetSafeError as NetSafeError
    from pp_netsafe.errors import NetSafeWarning as NetSafeWarning
    from pp_netsafe.errors import UnsupportedElementError as UnsupportedElementError
    from pp_netsafe.fleet.create import create_tcl_fleet as create_tcl_fleet
    from pp_netsafe.fleet.create import create_tcl_fleets_from_list as create_tcl_fleets_from_list
    from pp_netsafe.fleet.create import populate_tcl_fleets as populate_tcl_fleets
    from pp_netsafe.fleet.spec import TclSpec as TclSpec
    from pp_netsafe.fleet.tables import baseline_mw as baseline_mw
    from pp_netsafe.grid.feeder import Feeder as Feeder
    from pp_netsafe.grid.limits import Limits as Limits
    from pp_netsafe.grid.results import cross_check as cross_check
    from pp_netsafe.grid.results import run_distflow as run_distflow
    from pp_netsafe.io.devices import read_device_list as read_device_list
    from pp_netsafe.io.meters import read_meter_history as read_meter_history
    from pp_netsafe.io.network import read_network as read_network
    from pp_netsafe.io.signal import read_regulation_signal as read_regulation_signal
    from pp_netsafe.messages import CommandSet as CommandSet
    from pp_netsafe.messages import FleetReport as FleetReport
    from pp_netsafe.messages import MeterReading as MeterReading
    from pp_netsafe.study import plots as plots
    from pp_netsafe.study.capacity import regulation_capacity as regulation_capacity
    from pp_netsafe.study.simulate import simulate as simulate
    from pp_netsafe.study.synthetic import synthetic_signal as synthetic_signal
    from pp_netsafe.utility.fitted import FittedLoads as FittedLoads
    from pp_netsafe.utility.loads import LoadModel as LoadModel
    from pp_netsafe.utility.loads import NormalLoads as NormalLoads
    from pp_netsafe.utility.party import Utility as Utility
    from pp_netsafe.utility.profiles import ProfileLoads as ProfileLoads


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
