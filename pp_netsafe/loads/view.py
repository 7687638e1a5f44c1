"""A load model as a bound reads it: by bus when balanced, and by connection on three phases.

A view's sites are its load sites, and then its generation sites. Each has scores of its own.
"""

import numpy as np
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Floats
from pp_netsafe.errors import InputError
from pp_netsafe.grid import CONNECTIONS, phase_power
from pp_netsafe.loads.model import TABLES, LoadModel, row_buses, uncontrolled_rows


class LoadView:
    """The balanced view. It leaves out the asymmetric sites, whose rows keep the net's power."""

    def __init__(self, model: LoadModel) -> None:
        self.model, size = model, np.count_nonzero(~model.is_asymmetric)
        self.tables = TABLES[:2] + model.storage_tables  # those whose power it stands for
        self.bus, self.is_sgen = model.bus[:size], model.is_sgen[:size]
        self.connection = np.zeros(size, int)  # in CONNECTIONS

    @property
    def stated(self) -> Floats:
        """The net's power when the model was made: ([p_mw, q_mvar], sites)."""
        return self.seen(np.array([self.model.p_mw, self.model.q_mvar]))

    def seen(self, by_model_site: Floats) -> Floats:
        """Return (2, the model's sites, ...) as (2, the view's sites, ...)."""
        return by_model_site[:, : len(self.bus)]

    def curves(self, by_model_site: Floats) -> Floats:
        """Do `seen` for quantiles, which have a last axis of scores."""
        return self.seen(by_model_site)

    def quantiles(self, time_s: float, scores: Floats) -> Floats:
        """Return the model's quantiles: (2, sites, scores)."""
        found, shape = self.model.quantiles(time_s, scores), (len(self.model.bus), len(scores))
        if [np.shape(part) for part in found] != [shape, shape]:
            name = type(self.model).__name__
            raise InputError(f"{name}.quantiles must return two arrays of shape {shape}.")
        return self.curves(np.array(found, float))

    def extremes(self, time_s: float) -> Floats:
        """Return the model's extremes: (2, sites, 2)."""
        return self.curves(np.array(self.model.extremes(time_s), float))

    def site_power(self, net: pandapowerNet) -> Floats:
        """Return the power that the net's tables now give each site."""
        return self.seen(self.model.site_power(net, tables=self.tables))

    def fits(self, net: pandapowerNet) -> bool:
        """Return whether the net's loads and generators are still where they were."""
        return self.model.fits(net)


class PhaseView(LoadView):
    """The view on three phases: a site for each connection that has load, or generation, at a bus.

    Each of the model's sites is split into *parts* as the net stated its power, and parts that
    coincide are added up. With `everywhere`, a connection that had no power is a site too.
    """

    def __init__(self, model: LoadModel, *, everywhere: bool = False) -> None:
        self.model, self.tables, width = model, TABLES + model.storage_tables, len(CONNECTIONS)
        has = np.tile(np.arange(width) < 3, (len(model.bus), 1))
        power = has * (model.p_mw + 1j * model.q_mvar)[:, None] / 3
        has[model.uneven], power[model.uneven] = model.uneven_connections, model.uneven_power
        stated = np.array([power.real, power.imag])
        # Shares have signs, so that phases which differ in sign keep their power and its spread.
        total = stated.sum(axis=2, keepdims=True)
        has_total = abs(total) > 1e-6 * abs(stated).sum(axis=2, keepdims=True)
        share = np.divide(stated, total, out=np.zeros(stated.shape), where=has_total)
        # Without p a site is split evenly, and without q as its p is.
        even = np.where(stated[0].any(axis=1, keepdims=True), stated[0] != 0, has)
        share[0] += ~has_total[0] * even / even.sum(axis=1, keepdims=True)
        share[1] += ~has_total[1] * ~stated[1].any(axis=1, keepdims=True) * share[0]
        is_part = has if everywhere else share.any(axis=0) | stated.any(axis=0)
        self._parts = owner, connection = np.nonzero(is_part)
        self._share, self._stated = share[:, owner, connection], stated[:, owner, connection]
        # Where the phases cancel, each follows the site's p in proportion, or else stays.
        cancelled = (stated * ~has_total)[:, owner, connection]
        self._per_p = np.divide(
            cancelled, total[0, owner, 0], out=0 * cancelled, where=has_total[0, owner, 0]
        )
        self._offset = cancelled * ~has_total[0, owner, 0]

        keys = np.column_stack([model.is_sgen[owner], model.bus[owner], connection])
        sites, site_of_part = np.unique(keys, axis=0, return_inverse=True)
        self.is_sgen, self.bus, self.connection = sites[:, 0] == 1, sites[:, 1], sites[:, 2]
        self._site_of_part = site_of_part.ravel()

    def _split(self, by_model_site: Floats) -> Floats:
        more = (..., *[None] * (by_model_site.ndim - 2))
        own = by_model_site[:, self._parts[0]]
        return own * self._share[more] + own[0] * self._per_p[more] + self._offset[more]

    def _added(self, by_part: Floats) -> Floats:
        total = np.zeros((2, len(self.bus), *by_part.shape[2:]))
        if by_part.shape[1] == len(self.bus):
            total[:, self._site_of_part] = by_part
        else:
            np.add.at(total.swapaxes(0, 1), self._site_of_part, by_part.swapaxes(0, 1))
        return total

    def seen(self, by_model_site: Floats) -> Floats:
        return self._added(self._split(by_model_site))

    def curves(self, by_model_site: Floats) -> Floats:
        parts = self._split(by_model_site)
        if parts.shape[1] > len(self.bus):  # a part that falls must not cancel one that rises
            rise = parts[..., -1] - parts[..., 0]
            against = np.where(self._added(rise)[:, self._site_of_part] < 0, -rise, rise) < 0
            parts = np.where(against[..., None], parts[..., ::-1], parts)
        return self._added(parts)

    def by_connection(self, power: Floats) -> Floats:
        """Share the sites' `power` among their parts: (2, the model's sites, CONNECTIONS)."""
        weight, site = abs(self._stated) + 1e-30, self._site_of_part
        change = (power - self._added(self._stated)) / self._added(weight)
        found = np.zeros((2, len(self.model.bus), len(CONNECTIONS)))
        found[:, self._parts[0], self._parts[1]] = self._stated + weight * change[:, site]
        return found

    def _in_net(self, net: pandapowerNet) -> Floats:
        """Return the power in the net's tables, laid out as `by_connection` does."""
        power = np.zeros((len(self.model.bus), len(CONNECTIONS)), complex)
        for table in self.tables:
            if len(rows := uncontrolled_rows(net, table)):
                own = phase_power(net, table)[rows] * (-1 if table == "storage" else 1)
                np.add.at(power, self.model.site_of_row(table), own)
        return np.array([power.real, power.imag])

    def site_power(self, net: pandapowerNet) -> Floats:
        return self._added(self._in_net(net)[:, self._parts[0], self._parts[1]])

    def fits(self, net: pandapowerNet) -> bool:
        # A model of an earlier release has only two tables.
        known = self.model.row_bus + [np.zeros(0, int)] * 2
        if not (self.model.fits(net) and all(map(np.array_equal, known, row_buses(net, TABLES)))):
            return False
        elsewhere = self._in_net(net)
        elsewhere[:, self._parts[0], self._parts[1]] = 0
        return not elsewhere.any()
