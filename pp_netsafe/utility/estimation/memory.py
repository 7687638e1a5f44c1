"""What the utility remembers between steps."""

from dataclasses import asdict, dataclass, field
from typing import Any

from pp_netsafe.common.arrays import Floats
from pp_netsafe.messages import Account
from pp_netsafe.utility.estimation.checks import Clock, History, Misfit, Watchdog
from pp_netsafe.utility.estimation.kalman import KalmanMemory


@dataclass(frozen=True)
class Memory:
    """The utility's state after a step."""

    account: Account
    belief: Floats | None = None  # of the count filter
    kalman: KalmanMemory | None = None
    stated: Floats | None = None  # without a load model: the power about which it is estimated
    step: int = 0
    n_learnt: int = 0  # the readings since the estimate of the on-counts last started afresh
    time_s: float | None = None
    shares: Floats | None = None
    allowed: tuple[float, float] = (-1.0, 1.0)
    misfit: Misfit = field(default_factory=Misfit)
    watchdog: Watchdog = field(default_factory=Watchdog)
    clock: Clock = field(default_factory=Clock)
    screening: History = field(default_factory=History)

    def to_state(self) -> dict[str, Any]:
        """Return the memory for `stored.pack`."""
        return asdict(self)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Memory":
        """Read what `to_state` wrote."""
        kinds: dict[str, Any] = {"account": Account, "misfit": Misfit, "watchdog": Watchdog}
        kinds |= {"clock": Clock, "screening": History}
        parts = {name: kind(**state[name]) for name, kind in kinds.items()}
        parts["kalman"] = state["kalman"] and KalmanMemory.from_state(state["kalman"])
        return cls(**state | parts)
