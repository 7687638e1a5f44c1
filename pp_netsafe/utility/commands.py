"""The broadcast command's way through a step: from outlooks to flows, and on to a `CommandSet`."""

from pp_netsafe.common.arrays import Floats
from pp_netsafe.grid import NetLimits
from pp_netsafe.loads import Sites
from pp_netsafe.messages import CommandSet, Status
from pp_netsafe.utility.certificate import Certificate, ScenarioFlows, Workspace
from pp_netsafe.utility.estimation import Outlook
from pp_netsafe.utility.flexibility import Broadcast
from pp_netsafe.utility.sampling import Forecast


def broadcast_flows(
    sites: Sites, outlooks: tuple[Outlook, Outlook], shares: Floats, workspace: Workspace, *,
    is_trusted: bool = True, box: Floats | None = None,
) -> ScenarioFlows:  # fmt: skip
    """Return the next step's flows, with the fleets switching by the reported `shares`.

    The flexible rows may do anything in a `box`, by default in their whole range.
    """
    if len(rows := sites.flexible):
        ends = rows.ends(rows.whole if box is None else box)
        least, most = (
            one._replace(fixed=one.fixed + end) for one, end in zip(outlooks, ends, strict=True)
        )
        outlooks = least, most
    low, high = Forecast.at_both_ends(*outlooks)
    fleets = Broadcast.of(
        sites, outlooks[1], high, shares, is_trusted=is_trusted, is_range=low is not high
    )
    return ScenarioFlows(sites.limits, low, high, fleets, workspace)


def command_set(found: Certificate, limits: NetLimits) -> CommandSet:
    """Return a certificate of the broadcast command as the message to the aggregator."""
    status: Status = "free" if found.high - found.low == 2 else "bounded"
    below, above = (
        None if limit is None else limits.binding(limit)
        for limit in (found.low_limit, found.high_limit)
    )
    return CommandSet(
        found.low, found.high, status if found.is_feasible else "infeasible", found.risk_bound,
        found.n_scenarios, binding_min=below, binding_max=above,
    )  # fmt: skip
