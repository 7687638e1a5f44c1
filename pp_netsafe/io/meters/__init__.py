"""Read meter history.

`history` opens the file, and `power` joins the steps for a table. `columns` chooses what to read,
with `roles` for the evidence, `units` for the unit, and `day_rows` for a row a day. `blocks` reads
the cells, `intervals` gives them a time axis, `energy` turns registers into intervals, and
`channels` nets export against import. `nem12` reads that format. `export` holds the result.
"""

from pp_netsafe.io.meters.export import MeterExport
from pp_netsafe.io.meters.history import read_meter_export, read_meter_history
