"""Read users' files, and write results.

Every reader checks and decodes its file with `files`. Tables are then parsed by the subpackage
`table`, and given their meaning by `signal`, `ambient`, `devices`, `flexible`, `sensors` or the
subpackage `meters`. `network` reads pandapower's files, with `net_sheets` for a workbook, and the
subpackages `matpower` for a case and `opendss` for a script. `write` saves a result whole or not
at all, and `saved_net` gives the form in which a utility keeps its net.
"""

from pp_netsafe.io.ambient import read_ambient
from pp_netsafe.io.devices import read_device_list
from pp_netsafe.io.flexible import read_flexible_list, read_requests
from pp_netsafe.io.meters import MeterExport, read_meter_export, read_meter_history
from pp_netsafe.io.network import read_network
from pp_netsafe.io.saved_net import net_from_state, net_to_state, own_copy
from pp_netsafe.io.sensors import read_sensors
from pp_netsafe.io.signal import read_regulation_signal
from pp_netsafe.io.write import write_bytes, write_table, write_text
