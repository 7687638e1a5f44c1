"""Models of the uncontrolled load and generation.

A *site* is all the loads at one bus, or all the static generators there; they move together. Its
p and q are each a monotone function of a standard normal *score*, so any distribution fits. The
scores carry the dependence: in time by an AR(1) process, and between sites by a common factor.

The asymmetric loads at a bus are a site of their own, and so are its asymmetric generators. Only a
bound on three phases reads those sites. A model may also cover storage, which then counts as
negative generation at its bus.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pandapower import pandapowerNet
from pandapower.io_utils import JSONSerializableClass
from scipy import special

from pp_netsafe.common import checks, stored
from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints
from pp_netsafe.grid import (
    CONNECTIONS,
    connections,
    phase_power,
    refuse_unsupported,
    set_power,
    sum_at,
)
from pp_netsafe.messages import is_fleet, is_flexible

# A model is tabulated at these scores. It is linear between them, and constant beyond.
SCORE_LIMIT, SCORE_STEP = 6.0, 0.25
SCORES = np.arange(-SCORE_LIMIT, SCORE_LIMIT + SCORE_STEP, SCORE_STEP)
SOURCE_DRIFT_S = 3000.0  # the time constant with which a source's voltage is taken to drift
TABLES = ("load", "sgen", "asymmetric_load", "asymmetric_sgen")  # in the order of their sites


def unknown_share(scores: Floats) -> Floats:
    """Return where in its range an unknown power is, from −1/2 to 1/2. It is mostly near an end."""
    return special.ndtr(3 * np.asarray(scores)) - 0.5


def uncontrolled_rows(net: pandapowerNet, table: str) -> Ints:
    """Return the positions of the rows that a load model covers: neither fleets nor flexible."""
    return np.flatnonzero(~is_fleet(net, table) & ~is_flexible(net, table))


class LoadModel(JSONSerializableClass):
    """Base of all load models. A subclass calls `__init__` and implements `quantiles`.

    Attributes, one entry per site (load sites by rising bus, then generation sites, then the
    asymmetric ones of both): `bus`, `is_sgen`, `is_asymmetric`, and `p_mw` and `q_mvar`, the net's
    scaled power when the model was made. On three phases, a site's power is split as it was then.

    With `storage`, the generation sites also hold the net's batteries, whose charging is negative.

    `correlation` is that between the scores of any two load sites, and `sgen_correlation` that of
    any two generation sites, by default the same. Load and generation move apart from each other.
    `persistence` is a score's correlation with itself one step later, or `persistence_s` seconds
    later if that is given. `pq_correlation` ties each site's q to its p.
    """

    storage_bus: Ints | None = None  # of each uncontrolled battery, if the model covers them
    sgen_correlation: float | None = None
    # (sites,) the width of a range of p within which nothing is known. It is part of `quantiles`.
    unknown_mw: Floats | None = None
    unknown_plants: Sequence[tuple[str, int]] = ()  # the table and index of each in such a range
    widening = 1.0  # the factor by which the scores are stretched for the error of a fit
    period: list[str] | None = None  # of the data that it was fitted to: two ISO times
    date: str | None = None  # the day at which it starts, if it is for one, as an ISO date

    def __init__(
        self,
        net: pandapowerNet,
        *,
        correlation: float = 0.0,
        persistence: float = 0.0,
        persistence_s: float | None = None,
        pq_correlation: float = 0.0,
        sgen_correlation: float | None = None,
        storage: bool = False,
    ) -> None:
        refuse_unsupported(net)
        self.correlation = checks.number("correlation", correlation, 0, 1)
        self.persistence = checks.number("persistence", persistence, 0, 1)
        self.persistence_s = persistence_s and checks.positive("persistence_s", persistence_s)
        self.pq_correlation = checks.number("pq_correlation", pq_correlation, 0, 1)
        self.row_bus = row_buses(net, TABLES)
        buses = [np.unique(bus) for bus in self.row_bus]
        if sgen_correlation is not None:
            self.sgen_correlation = checks.number("sgen_correlation", sgen_correlation, 0, 1)
        if storage and len(uncontrolled_rows(net, "storage")):
            (self.storage_bus,) = row_buses(net, ("storage",))
            buses[1] = np.union1d(buses[1], self.storage_bus)
        self.bus, table = np.concatenate(buses), np.repeat(np.arange(4), list(map(len, buses)))
        self.is_sgen, self.is_asymmetric = table % 2 == 1, table >= 2
        self.p_mw, self.q_mvar = self.site_power(net)
        # The sites that are not a third on each phase, their connections, and the power on those.
        self.uneven, self.uneven_connections, self.uneven_power = self._uneven_sites(net)

    def _uneven_sites(self, net: pandapowerNet) -> tuple[Ints, Bools, Complexes]:
        shape = len(self.bus), len(CONNECTIONS)
        has, power = np.zeros(shape, bool), np.zeros(shape, complex)
        for table in TABLES + self.storage_tables:
            if len(rows := uncontrolled_rows(net, table)):
                site, sign = self.site_of_row(table), -1 if table == "storage" else 1
                np.logical_or.at(has, site, connections(net, table)[rows])
                np.add.at(power, site, sign * phase_power(net, table)[rows])
        is_even = (has == (np.arange(len(CONNECTIONS)) < 3)).all(axis=1)
        uneven = np.flatnonzero(self.is_asymmetric | ~is_even)
        return uneven, has[uneven], power[uneven]

    def quantiles(self, time_s: float, scores: Floats) -> tuple[Floats, Floats]:
        """Return p_mw and q_mvar of each site at each score: both (sites, len(scores)).

        Each row must be monotone. Signs are pandapower's: load and generation are both positive.
        """
        raise NotImplementedError

    def extremes(self, time_s: float) -> tuple[Floats, Floats]:
        """Return p_mw and q_mvar at the two ends that a worst-case planner uses: (sites, 2)."""
        return self.quantiles(time_s, np.array([-3.0, 3.0]))

    def correlations(self, time_s: float | None = None) -> tuple[float, float]:
        """Return the correlation between load sites and between generation sites.

        A model may tell a plan for `time_s` more exactly than the mean over the day.
        """
        of_sgens = self.sgen_correlation
        return self.correlation, self.correlation if of_sgens is None else of_sgens

    @property
    def storage_tables(self) -> tuple[str, ...]:
        """The name of the table of batteries, if the model covers it."""
        return ("storage",) * (self.storage_bus is not None)

    def persistence_over(self, seconds: float, dt_s: float) -> float:
        """Return a score's correlation with itself `seconds` later, when a step is `dt_s`."""
        return self.persistence ** (seconds / (self.persistence_s or dt_s))

    def is_coarser_than(self, dt_s: float) -> bool:
        """Return whether the model is of means over longer than `dt_s`, which hide swings."""
        return (self.persistence_s or 0) > dt_s

    def site_of_row(self, table: str) -> Ints:
        """Return the site of each of the `uncontrolled_rows` of one of TABLES, or of storage."""
        kind = TABLES.index("sgen" if table == "storage" else table)
        buses = self.storage_bus if table == "storage" else self.row_bus[kind]
        sites = np.flatnonzero(self.is_sgen + 2 * self.is_asymmetric == kind)
        return sites[np.searchsorted(self.bus[sites], buses)]  # type: ignore[arg-type]

    def site_power(self, net: pandapowerNet, *, tables: tuple[str, ...] = TABLES) -> Floats:
        """Return the power that the net's tables now give each site: ([p_mw, q_mvar], sites)."""
        checks.net(net)
        power = np.zeros(len(self.bus), complex)
        for table in (table for table in TABLES[: len(self.row_bus)] if table in tables):
            if len(rows := uncontrolled_rows(net, table)):
                power += sum_at(self.site_of_row(table), set_power(net, table)[rows], len(power))
        for table in self.storage_tables:
            own = set_power(net, table)[uncontrolled_rows(net, table)]
            power -= sum_at(self.site_of_row(table), own, len(power))
        return np.array([power.real, power.imag])

    def fits(self, net: pandapowerNet) -> bool:
        """Return whether the net's loads and plants are still where they were."""
        checks.net(net)
        (storage_bus,) = row_buses(net, ("storage",))
        if self.storage_bus is not None and not np.array_equal(self.storage_bus, storage_bus):
            return False
        return all(map(np.array_equal, self.row_bus, row_buses(net, TABLES[:2])))

    def to_dict(self) -> dict[str, Any]:
        """Return the model for `pandapower.to_json`."""
        return stored.pack(self.__dict__)

    @classmethod
    def from_dict(cls, packed: dict[str, Any]) -> "LoadModel":
        """Read what `to_dict` wrote."""
        model = cls.__new__(cls)
        model.__dict__.update(stored.unpack(packed))
        if "is_asymmetric" not in vars(model):  # it was saved by a release without three phases
            model.is_asymmetric, model.uneven = np.zeros(len(model.bus), bool), np.zeros(0, int)
            model.uneven_connections = np.zeros((0, len(CONNECTIONS)), bool)
            model.uneven_power = np.zeros((0, len(CONNECTIONS)), complex)
        return model

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({(~self.is_sgen).sum()} load sites, {self.is_sgen.sum()} "
            f"generation sites, correlation {self.correlation:.2f}, "
            f"persistence {self.persistence:.3f} over "
            f"{f'{self.persistence_s:g} s' if self.persistence_s else 'a step'})"
        )


def row_buses(net: pandapowerNet, tables: tuple[str, ...]) -> list[Ints]:
    """Return the buses of the `uncontrolled_rows` of each table."""
    return [net[t].bus.to_numpy(int)[uncontrolled_rows(net, t)] for t in tables]
