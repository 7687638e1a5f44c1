"""The thermostatically controlled loads: their physics, and their tables on the net.

`spec` draws the devices' parameters, and `rating` fits them to a listed electrical power. `create`
makes fleets of them, `tables` keeps those on the net, and `physics` moves the devices through time.
`flexible` puts any other device under an aggregator. The imports below are what it offers.
"""

from pp_netsafe.fleet.create import (
    create_tcl_fleet,
    create_tcl_fleets_from_list,
    populate_tcl_fleets,
    usual_phase,
)
from pp_netsafe.fleet.flexible import set_flexible
from pp_netsafe.fleet.physics import STATE, Devices, Thermal, Uncommanded
from pp_netsafe.fleet.rating import parameter_sources
from pp_netsafe.fleet.spec import TclSpec
from pp_netsafe.fleet.tables import (
    baseline_mw,
    device_columns,
    device_phases,
    device_rows,
    restore_lost_fleets,
    with_fleet_tables,
)
