"""The live utility: its steps, its record, and the two ways to reach it.

`setup` has what it starts from, with its `devices`. `live` moves it on by one entry, with the
`changes` to the net, on a `clock`. `answers` is what it has given, with the `schedule`. `recorded`
stores each entry in the `record`, a `database`, before any answer leaves, and `audit` reads that.

`lines` is standard input. For HTTP, `stepper` follows the machine's clock, `desk` takes what
clients send, `contacts` notes who has fetched what, and `status` sums it all up. `clients` has
the credentials, and `demo` plays a feeder. The subpackage `web` has the routes, and needs the extra
`serve`. The imports below are what it offers.
"""

from pp_netsafe.service import audit, demo
from pp_netsafe.service.answers import Answers
from pp_netsafe.service.changes import cell_words
from pp_netsafe.service.clients import AGGREGATOR, Clients
from pp_netsafe.service.clock import IsoClock
from pp_netsafe.service.database import StorageError
from pp_netsafe.service.desk import Desk
from pp_netsafe.service.lines import Lines, lines_of
from pp_netsafe.service.record import FILE, Record
from pp_netsafe.service.recorded import RecordedUtility, read_part
from pp_netsafe.service.setup import LiveOptions, Setup
from pp_netsafe.service.stepper import Stepper
