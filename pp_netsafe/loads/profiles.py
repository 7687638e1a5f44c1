"""A load model whose forecast is the net's own profiles."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.control import ConstControl

from pp_netsafe.common import checks
from pp_netsafe.common.arrays import Floats, Ints
from pp_netsafe.errors import InputError, listed, rows
from pp_netsafe.grid import in_service, is_delta, phase_power, set_power
from pp_netsafe.loads.model import TABLES, LoadModel, uncontrolled_rows

Key = tuple[str, str]
# A table of profiles, and for some of a net table's rows: the column that drives it, and the
# scaled power that a value of 1 stands for.
Source = tuple[Key, pd.DataFrame, pd.Series, pd.Series]
_KEYS = [
    (table, f"{part}{phase}_{unit}")
    for table in (*TABLES, "storage")
    for part, unit in (("p", "mw"), ("q", "mvar"))
    for phase in (("_a", "_b", "_c") if table in TABLES[2:] else ("",))
]


class ProfileLoads(LoadModel):
    """Load, generation and storage that scatter about profiles, by a log-normal factor with mean 1.

    Args:
        profiles: maps ("load", "p_mw") and the like to a DataFrame with a row per time step and a
            column per element, as `simbench.get_absolute_values` returns. With `None`, they come
            from `net.profiles` (SimBench's, or OpenDSS's load shapes) or else from the net's
            `ConstControl`s. An element without a profile keeps its power in the net. An asymmetric
            element has keys such as ("asymmetric_load", "p_a_mw"), and its phases share its total
            as they do on average.
        step_s: the time between rows: by default that of the load shapes, or else 900. Values are
            interpolated between rows.
        start_s: the time in the profiles at which the run starts.
        std: the forecast's error, as a share of the forecast.

    See `LoadModel` for `correlation`, `sgen_correlation` and `persistence`. By default, the errors
    of all generation move together, as they share the weather.
    """

    def __init__(
        self,
        net: pandapowerNet,
        profiles: Mapping[Key, pd.DataFrame] | None = None,
        *,
        step_s: float | None = None,
        start_s: float = 0,
        std: float = 0.1,
        correlation: float = 0.0,
        persistence: float = 0.0,
        sgen_correlation: float | None = 0.999,
    ) -> None:
        checks.net(net)
        shapes = (net.get("profiles") or {}).get("shapes") if profiles is None else None
        if step_s is None:
            step_s = 900 if shapes is None else float(shapes.end_s.iloc[0])
        self.step_s = checks.positive("step_s", step_s)
        self.start_s = checks.number("start_s", start_s, 0)
        self.log_std = float(np.sqrt(np.log1p(checks.number("std", std, 0) ** 2)))
        if profiles is not None:
            sources = list(_given(net, profiles))
        else:
            sources = list(
                _simbench(net) or _controlled(net) if shapes is None else _shapes(net, shapes)
            )
        if not sources:
            raise InputError(
                "There are no profiles of loads or static generators. Pass profiles, or use a net "
                "with net.profiles or with ConstControls."
            )
        super().__init__(
            net, correlation=correlation, persistence=persistence, pq_correlation=1.0,
            sgen_correlation=sgen_correlation,
            storage=any(table == "storage" for (table, _), *_rest in sources),
        )  # fmt: skip
        # The forecast is `steady` plus, for each term, weight · curves[:, curve] at one cell.
        self.steady = np.concatenate([self.p_mw, self.q_mvar])
        curves: list[Floats] = []
        terms = []
        for (table, column), frame, driver, factor in sources:
            covered = uncontrolled_rows(net, table)
            place = net[table].index[covered].get_indexer(driver.index)
            if len(unknown := driver.index.difference(net[table].index)):
                raise InputError(
                    f"The profiles name {rows(table, unknown)}, which is not in the net."
                )
            driver, place = driver[place >= 0], place[place >= 0]  # a fleet's row has no profile
            if len(absent := pd.Index(driver.unique()).difference(frame.columns)):
                raise InputError(f"There is no profile {listed(absent)} for net.{table}. Add it.")
            curve, names = pd.factorize(driver)
            is_q = column.startswith("q")
            cell = self.site_of_row(table)[place] + is_q * len(self.bus)
            weight = in_service(net, table)[covered[place]] * factor[driver.index].to_numpy(float)
            sign = -1 if table == "storage" else 1
            terms.append((cell, curve + sum(part.shape[1] for part in curves), sign * weight))
            curves.append(_finite(frame[names], table, column))
            if table not in TABLES[2:]:
                now = sign * set_power(net, table)[covered[place]]
                now = now.imag if is_q else now.real
            else:
                mean = weight * curves[-1].mean(axis=0)[curve]
                now = self._set_phase(net, table, column, place, mean)
            np.subtract.at(self.steady, cell, now)
        length = min(len(part) for part in curves)
        self.curves = np.hstack([part[:length] for part in curves])
        self.cell, self.curve, self.weight = (
            np.concatenate(part) for part in zip(*terms, strict=True)
        )

    def _set_phase(
        self, net: pandapowerNet, table: str, column: str, place: Ints, mean: Floats
    ) -> Floats:
        """Split the sites as if a column held `mean` at the uncontrolled rows `place`.

        Returns the scaled power that it holds there now.
        """
        row, is_q = uncontrolled_rows(net, table)[place], column.startswith("q")
        connection = "abc".index(column[2]) + 3 * is_delta(net, table)[row]
        power = phase_power(net, table)[row, connection]
        now = power.imag if is_q else power.real
        site = np.searchsorted(self.uneven, self.site_of_row(table)[place])
        np.add.at(self.uneven_power, (site, connection), (mean - now) * (1j if is_q else 1))
        return now

    def quantiles(self, time_s: float, scores: Floats) -> tuple[Floats, Floats]:
        place, last = max((self.start_s + time_s) / self.step_s, 0.0), len(self.curves) - 1
        if place > last + 1:
            raise InputError(
                f"The profiles end {(last + 1) * self.step_s - self.start_s:g} s into the run, and "
                f"{time_s:g} s is needed. Shorten the run, or check step_s and start_s."
            )
        row = min(int(place), last)
        now = self.curves[row] + (place - row) * (
            self.curves[min(row + 1, last)] - self.curves[row]
        )
        forecast = self.steady + np.bincount(
            self.cell, self.weight * now[self.curve], len(self.steady)
        )
        power = np.outer(forecast, np.exp(self.log_std * scores - self.log_std**2 / 2))
        return power[: len(self.bus)], power[len(self.bus) :]


def _finite(frame: pd.DataFrame, table: str, column: str) -> Floats:
    values = frame.apply(pd.to_numeric, errors="coerce").to_numpy(np.float32)
    if not len(values):
        raise InputError(f"The profiles of net.{table}.{column} have no rows.")
    if len(bad := np.argwhere(~np.isfinite(values))):
        raise InputError(
            f"Profile {frame.columns[bad[0, 1]]} of net.{table}.{column} is not a number in row "
            f"{frame.index[bad[0, 0]]}. Fill the gap."
        )
    return values


def _given(net: pandapowerNet, profiles: Mapping[Key, pd.DataFrame]) -> Iterator[Source]:
    if not isinstance(profiles, Mapping):
        raise InputError('profiles must map keys such as ("load", "p_mw") to DataFrames.')
    for key in _KEYS:
        if (frame := profiles.get(key)) is not None and frame.shape[1]:
            yield key, frame, frame.columns.to_series(), net[key[0]].scaling


def _simbench(net: pandapowerNet) -> list[Source]:
    """Return SimBench's relative profiles, which scale each element's power in the net."""
    tables = net.get("profiles") or {}
    sources: list[Source] = []
    if "load" in tables and "profile" in net.load:
        named = net.load.profile.dropna()
        for column, suffix in (("p_mw", "_pload"), ("q_mvar", "_qload")):
            sources.append(
                (
                    ("load", column),
                    tables["load"],
                    named + suffix,
                    net.load[column] * net.load.scaling,
                )
            )
    generation = [tables[name] for name in ("renewables", "powerplants") if name in tables]
    if generation and "profile" in net.sgen and len(net.sgen):
        frame = pd.concat(
            [part.drop(columns="time", errors="ignore") for part in generation], axis=1
        )
        sources.append(
            (("sgen", "p_mw"), frame, net.sgen.profile.dropna(), net.sgen.p_mw * net.sgen.scaling)
        )
    if "storage" in tables and "profile" in net.storage and len(net.storage):
        named, power = net.storage.profile.dropna(), net.storage.p_mw * net.storage.scaling
        sources.append((("storage", "p_mw"), tables["storage"], named, power))
    return sources


def _shapes(net: pandapowerNet, shapes: pd.DataFrame) -> Iterator[Source]:
    """Yield the load shapes of a net from OpenDSS, which scale each element's power in the net."""
    for table, column in _KEYS:
        if "profile" in net[table] and len(named := net[table].profile.dropna()):
            factor = net[table][column] * net[table].scaling
            yield (table, column), shapes, (named + f"_{column[0]}")[factor != 0], factor


def _controlled(net: pandapowerNet) -> Iterator[Source]:
    """Yield the profiles of ConstControls. One for `scaling` drives both p and q."""
    driven: set[tuple[str, str, int]] = set()
    for control in net.controller["object"][net.controller.in_service.astype(bool)]:
        frame = getattr(getattr(control, "data_source", None), "df", None)
        if not isinstance(control, ConstControl) or frame is None:
            continue
        index = np.ravel(control.element_index)
        for table, column in _KEYS:
            if table != control.element or control.variable not in (column, "scaling"):
                continue
            if twice := [i for i in index.tolist() if (table, column, i) in driven]:
                raise InputError(
                    f"{rows(table, twice)}: two controllers drive its {column}. "
                    "Pass their product as profiles."
                )
            driven |= {(table, column, i) for i in index.tolist()}
            names = np.broadcast_to(np.array(control.profile_name, object), index.shape)
            factor = net[table][column if control.variable == "scaling" else "scaling"]
            yield (table, column), frame, pd.Series(names, index), factor * control.scale_factor
