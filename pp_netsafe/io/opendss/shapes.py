"""Load shapes, as profiles that scale the power in the net."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_netsafe.common.arrays import Floats
from pp_netsafe.io.opendss.engine import Engine
from pp_netsafe.io.opendss.power import Consumer

_MOST_VALUES = 30_000_000


class _Shape(NamedTuple):
    """Values over time. OpenDSS repeats them when they end."""

    ends_s: Floats  # of the interval that each value stands for
    p: Floats
    q: Floats | None
    is_actual: bool  # in kW and kvar, and not as a share
    is_even: bool

    @property
    def step_s(self) -> float:
        gaps = np.diff(self.ends_s, prepend=0)
        return float(gaps[gaps > 0].min(initial=np.inf))

    def at(self, values: Floats, ends_s: Floats) -> Floats:
        within = (ends_s - 1e-6) % self.ends_s[-1]
        if self.is_even:
            return values[np.searchsorted(self.ends_s, within)]
        return np.interp(within + 1e-6, self.ends_s, values)


def read_profiles(engine: Engine, consumers: list[Consumer]) -> tuple[pd.DataFrame | None, str]:
    """Return the profiles with the second at which each row ends, or else the reason for none.

    It gives each consumer that follows a shape its `profile`, whose columns end in _p and _q.
    """
    consumers = [one for one in consumers if one.shape and any(one.varies)]
    shapes = {name: _read(engine, name) for name in {one.shape for one in consumers}}
    shapes = {name: shape for name, shape in shapes.items() if np.isfinite(shape.step_s)}
    if not (consumers := [one for one in consumers if one.shape in shapes]):
        return None, ""
    keys = [_key(engine, one, shapes[one.shape]) for one in consumers]
    step_s = min(shape.step_s for shape in shapes.values())
    n_rows = round(max(shape.ends_s[-1] for shape in shapes.values()) / step_s)
    if 2 * n_rows * len(set(keys)) > _MOST_VALUES:
        return None, (
            f"The load shapes are left out: at their shortest interval of {step_s:g} s, they have "
            f"more than {_MOST_VALUES:,} values. Pass profiles to ProfileLoads yourself."
        )
    ends_s, columns, names = step_s * np.arange(1, n_rows + 1), {}, dict[tuple, str]()
    for one, key in zip(consumers, keys, strict=True):
        if key not in names:
            shape, (_, gain, most, varies) = shapes[one.shape], key
            names[key] = (
                f"{one.shape} of {one.element}" if f"{one.shape}_p" in columns else one.shape
            )
            p = np.minimum(gain.real * shape.at(shape.p, ends_s), most)
            q = p if shape.q is None else gain.imag * shape.at(shape.q, ends_s)
            for part, values, follows in zip("pq", (p, q), varies, strict=True):
                columns[f"{names[key]}_{part}"] = values if follows else np.ones(n_rows)
        one.cells["profile"] = names[key]
    return pd.DataFrame({"end_s": ends_s, **columns}), ""


def _read(engine: Engine, name: str) -> _Shape:
    own = engine.dss.LoadShape
    own.Name(name)
    size, step_s = own.Npts(), own.SInterval()
    p, q = (np.array(values, float)[:size] for values in (own.PMult(), own.QMult()))
    ends_s = step_s * np.arange(1, len(p) + 1) if step_s else 3600 * np.array(own.TimeArray())
    has_q = len(q) == len(p) and (len(q) > 1 or q.any())
    return _Shape(ends_s[: len(p)], p, q if has_q else None, bool(own.UseActual()), bool(step_s))


def _key(
    engine: Engine, one: Consumer, shape: _Shape
) -> tuple[str, complex, float, tuple[bool, bool]]:
    """Return what makes a profile: the shape, its factors for p and q, and the most of p."""
    gain, most = 1 + 1j, np.inf
    if one.element.kind == "pvsystem":  # the row has what the inverter lets through
        panel, sun, kva = (
            float(engine.value(one.element, n)) for n in ("pmpp", "irradiance", "kva")
        )
        if (kw := -1e3 * one.power.real.sum()) > 0 and panel * sun > kva:
            gain, most = gain * panel * sun / kw, 1.0
    elif shape.is_actual:
        p, q = (1e-3 / part if part else 0.0 for part in (one.actual_mva.real, one.actual_mva.imag))
        gain = complex(p, q)
    return one.shape, gain, most, one.varies
