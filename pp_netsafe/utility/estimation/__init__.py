"""The first question of a step: what is the state now?

`tracker` steps the `memory` on, with what `readings` and `checks` let through. It asks one of two
filters, which have the interface in `step`, start their counts from `duty`, and give an `outlook`.
Where every bus is metered and the load model fits, `count_filter` moves the on-counts on (`counts`,
`count_rows`), estimates what all buses share (`pooling`), and applies Bayes' rule (`bayes`). In
every other case `kalman` answers. The imports below are what it offers.
"""

from pp_netsafe.utility.estimation.checks import claimed_time
from pp_netsafe.utility.estimation.count_rows import CountRows
from pp_netsafe.utility.estimation.counts import STANDARD, switch_chances
from pp_netsafe.utility.estimation.memory import Memory
from pp_netsafe.utility.estimation.outlook import MAX_FACTORS, Outlook
from pp_netsafe.utility.estimation.step import Assumptions, Findings
from pp_netsafe.utility.estimation.tracker import Tracker
