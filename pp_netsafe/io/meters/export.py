"""What the user states of a meter export, what was read from it, and whether it makes sense."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pp_netsafe.errors import InputError, listed
from pp_netsafe.io.files import option, warn

# Nobody writes the load of a town in kW for long, nor that of a country at all.
_DOUBTFUL_MW, _IMPOSSIBLE_MW = 20.0, 20_000.0


@dataclass(frozen=True)
class MeterOptions:
    """The options of `read_meter_history` that concern meters. None leaves one to the file."""

    unit: str | None = None
    values: str | None = None
    stamps: str | None = None
    time_column: str | None = None
    meter_column: str | None = None
    channel_column: str | None = None
    column: str | None = None
    imports: str | None = None
    exports: str | None = None
    date_order: str | None = None


@dataclass(frozen=True)
class MeterExport:
    """A file's readings as mean power, and how the file gave them."""

    power_mw: pd.DataFrame  # as `read_meter_history` returns it
    layout: str  # "wide", "long", "a row a day" or "NEM12"
    stamps: str  # the end of an interval that the file's times mark: "start" or "end"
    units: dict[str, str]  # by meter
    registers: frozenset[str] = frozenset()  # the meters whose readings were cumulative
    options: dict[str, str] = field(default_factory=dict)  # state the layout as it was read


def check_peaks(export: MeterExport, name: str) -> None:
    """Warn of a peak that is too large for a customer's meter, and refuse an impossible one."""
    large = []
    for meter, power in export.power_mw.items():
        size = np.nan_to_num(np.abs(power.to_numpy()))
        peak_mw = size.max() / (1000 if export.units[meter].startswith("M") else 1)
        if peak_mw > _DOUBTFUL_MW:
            words = f"{meter!r} reaches {size.max():,.0f} MW at {power.index[size.argmax()]}"
            large.append((peak_mw, words))
    if large:
        message = (
            f"{name}: meter {listed((words for _, words in sorted(large, reverse=True)), 3)}, "
            "which is more than a customer draws. Check the unit and that reading. If the column "
            f"holds no readings, name the one that does with {option('column')}."
        )
        if max(large)[0] > _IMPOSSIBLE_MW:
            raise InputError(message)
        warn(message)
