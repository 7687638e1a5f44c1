"""Where power can be drawn at a bus: between a phase and neutral, or between two phases.

Every bus of an ordinary net has all six CONNECTIONS. A net from OpenDSS states each bus's `phases`,
and its `neutral`, which is blank if the bus has none.
"""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools

CONNECTIONS = ("a", "b", "c", "ab", "bc", "ca")  # three to neutral (wye), three across (delta)
# The column in which a branch, a shunt or a source from OpenDSS keeps its primitive admittance.
PRIMITIVE = "opendss"


def is_from_opendss(net: pandapowerNet) -> bool:
    """Return whether the net is modelled conductor by conductor."""
    return PRIMITIVE in net.ext_grid or PRIMITIVE in net.line


def bus_connections(net: pandapowerNet) -> Bools:
    """Return the CONNECTIONS that each bus has: (buses, 6)."""
    if not is_from_opendss(net):
        return np.ones((len(net.bus), len(CONNECTIONS)), bool)
    code, names = pd.factorize(net.bus["phases"].to_numpy(object), use_na_sentinel=False)
    has = np.array([[isinstance(n, str) and phase in n for phase in "abc"] for n in names])[code]
    has_neutral = net.bus["neutral"].notna().to_numpy()[:, None]
    return np.hstack([has & has_neutral, has & np.roll(has, -1, axis=1)])


def connection_words(has: Bools) -> str:
    """Return words such as "a b ab" for some of the CONNECTIONS."""
    return " ".join(name for name, used in zip(CONNECTIONS, has, strict=True) if used)
