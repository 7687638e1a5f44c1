"""The interface of the two filters: what each is given in a step, and what it finds."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

from pp_netsafe.common.arrays import Floats
from pp_netsafe.messages import MeterReading
from pp_netsafe.utility.estimation.checks import History, Tick
from pp_netsafe.utility.estimation.duty import DutyPrior, Switching
from pp_netsafe.utility.estimation.outlook import Outlook

if TYPE_CHECKING:  # it holds the filters' own memories
    from pp_netsafe.utility.estimation.memory import Memory


@dataclass(frozen=True)
class Assumptions:
    """The options that bear on the estimate, as `Utility` documents them."""

    dt_s: float
    has_model: bool
    source_std_pu: float
    forecast_std: float | None
    is_flat: bool  # whether the counts have the paper's flat prior at every step


class Step(NamedTuple):
    """One step's inputs."""

    reading: MeterReading
    tick: Tick
    screening: History  # as the last step left it
    table: Floats  # the load's quantiles now, as `Sites.table`
    next_table: Floats
    switching: Switching | None  # None if the counts cannot be carried over from the last step
    duty: DutyPrior  # from which they then start
    fleet_mw: float  # the fleets' power according to the aggregator, or NaN


class Findings(NamedTuple):
    """What one step has shown."""

    memory: "Memory"
    # With each degraded input taken at the least load, and at the most. Without one, both are the
    # same object.
    outlooks: tuple[Outlook, Outlook]
    scores: Floats  # the readings of the whole feeder less their predictions, in deviations
    surprise: float  # the same for the one that shows the fleets best, or NaN if none can
    faults: tuple[str, ...]  # a note on each degraded input
    remarks: tuple[str, ...] = ()  # what else the operator should know
    understatement: float = 1.0  # how many times as far as the model says the load surely moves
    is_valid: bool = True  # whether the filter's assumptions hold. If not, the next one answers.


class Filter(Protocol):
    """An estimator of the on-counts and the other load. It keeps no state of its own."""

    def update(self, memory: "Memory", step: Step) -> Findings:
        """Take in one step. A memory that has none of this filter's states starts it afresh."""
