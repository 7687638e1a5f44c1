"""All that the utility and the aggregator share.

`steps` has the three messages of a step: the meter reading, the fleet report and the command set.
`fleet_table` reads `net.tcl`, the fleets' sizes and mean ratings, and `phases` the connections
that each bus has. `flexible_table` reads the rows that have an aggregator, and `envelopes` their
requests. The imports below are what it offers, with all of the two tables' modules for those who
write them.
"""

from pp_netsafe.messages import fleet_table, flexible_table
from pp_netsafe.messages.envelopes import (
    BINDING_COLUMNS,
    SHARED_COLUMNS,
    Asked,
    Ranges,
    envelopes_for,
)
from pp_netsafe.messages.fleet_table import (
    ABC,
    ID,
    UNKNOWN,
    FleetTable,
    complete_tcl,
    is_fleet,
    read_fleets,
)
from pp_netsafe.messages.flexible_table import (
    FLEXIBLE_TABLES,
    FlexibleTable,
    has_flexible_rows,
    is_flexible,
    read_flexible,
)
from pp_netsafe.messages.phases import (
    CONNECTIONS,
    PRIMITIVE,
    bus_connections,
    connection_words,
    is_from_opendss,
)
from pp_netsafe.messages.steps import (
    Account,
    Binding,
    CommandSet,
    FleetReport,
    MeterReading,
    Status,
    as_floats,
    parse_json,
)
