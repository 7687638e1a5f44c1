"""A resistive line with chargers on it, whose envelopes have a closed form."""

import pandapower as pp
import pandas as pd
from cases import chain
from scipy import stats

import pp_netsafe as ns

LOAD_MW, STD = 0.7, 0.1
ROOM_MW = (0.95 - 0.95**2) / 0.04  # what bus 1 can draw at 0.95 pu, behind 0.04 pu


def with_chargers(*ratings_mw, **options):
    """One load and some chargers at bus 1. The first is aggregator A's, and the rest are B's."""
    net = chain(load_mw=LOAD_MW)
    index = pp.create_loads(net, [1] * len(ratings_mw), 0.0)
    names = ["A"] + ["B"] * (len(index) - 1)
    ns.set_flexible(
        net, "load", index, aggregator=names, min_p_mw=0, max_p_mw=ratings_mw, **options
    )
    return net


def one_interval(net, **options):
    return ns.operating_envelopes(net, ns.NormalLoads(net, std=STD), hours=0.25, **options)


def true_risk(flexible_mw):
    return stats.norm(LOAD_MW, STD * LOAD_MW).sf(ROOM_MW - flexible_mw)


def asking(most_mw, **more):
    """Requests of loads, by their index."""
    columns = {"element": list(most_mw), "min_p_mw": 0.0, "max_p_mw": list(most_mw.values())}
    return pd.DataFrame({"element_type": "load"} | columns | more)
