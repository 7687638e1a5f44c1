"""Exact JSON for the state that is saved with a net.

pandapower's own encoder rounds to 15 decimals and changes booleans, infinities and integer keys,
so state is stored as one string in this form. State of an earlier format is upgraded as it is read,
one version at a time.
"""

import base64
import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from pp_netsafe.errors import InputError, NetSafeError

FORMAT_VERSION = 3


def pack(state: dict[str, Any]) -> dict[str, Any]:
    """Return what `to_dict` hands to pandapower."""
    return {"format_version": FORMAT_VERSION, "state": json.dumps(state, default=_encode)}


def unpack(packed: dict[str, Any]) -> dict[str, Any]:
    """Return the state that `pack` was given. Tuples come back as lists."""
    version: Any = packed.get("format_version")
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"The saved pp-netsafe object has format version {version!r}, and this release reads "
            f"versions 1 to {FORMAT_VERSION}. Upgrade pp-netsafe."
        )
    state = json.loads(packed["state"], object_hook=_decode)
    if isinstance(state.get("progress"), dict) and "memory" in state["progress"]:
        for upgrade in _UPGRADES[int(version) - 1 :]:
            upgrade(state)
    return state


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Name `what` was stored, if it lacks a part or has one of the wrong kind."""
    try:
        yield
    except NetSafeError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{what} is damaged ({type(error).__name__}: {str(error)[:200]}). Use a backup."
        ) from error


def _add_checks(state: dict[str, Any]) -> None:
    """Upgrade version 1 to 2: a controller's memory starts with no record of faults or misfit.

    Without a load model, the Kalman filter starts from the last forecast and the last counts.
    """
    memory = state["progress"]["memory"]
    memory["clock"] = {"interval_s": 0.0, "rival_s": None, "rival_steps": 0}
    # The saved load is the next reading, and was the net's stated power at the last step.
    load = state["progress"]["load"]
    memory["screening"] = {"stated": load if np.isfinite(load).all() else None, "run": None}
    memory["watchdog"]["probation"] = memory["watchdog"]["distrust"]
    memory["misfit"] = {"by_bus": 0.0, "in_sum": 0.0, "is_wrong": False}
    memory["account"] = {
        "expected_share": state["settings"]["epsilon"],
        "n_readings": 0,
        "n_outside": 0,
    }
    forecast = memory.pop("forecast")
    memory["stated"], memory["kalman"] = forecast and forecast["mean"], None


def _add_sensor_records(state: dict[str, Any]) -> None:
    """Upgrade version 2 to 3: no sensor has repeated itself, and no current's sign is open."""
    memory = state["progress"]["memory"]
    memory["n_learnt"] = memory["step"]
    if kalman := memory["kalman"]:
        del kalman["calibration"]["scale"], kalman["calibration"]["n_steps"]  # no longer learnt
        none = np.zeros(len(kalman["silent_s"]))
        kalman["repeats"] = {
            "value": none + np.nan,
            "least_change": none + np.inf,
            "n_repeats": none.astype(int),
            "evidence": none,
        }
        offsets = np.zeros((0, *kalman["belief"]["mean"].shape))
        kalman["rivals"] = {"offsets": offsets, "log_odds": np.zeros(0)}


# Each changes the state of a controller that has a memory, in place, to the next version.
_UPGRADES = (_add_checks, _add_sensor_records)


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, pd.Series):
        return {"$series": [value.index.to_numpy(), value.to_numpy(float)]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        data = base64.b64encode(value.tobytes()).decode()
        return {"$array": [value.dtype.str, value.shape, data]}
    raise InputError(
        f"A {type(value).__name__} cannot be saved with the net. Keep numbers, text, lists, "
        "numeric arrays or Series, or override to_dict and from_dict."
    )


def _decode(plain: dict[str, Any]) -> Any:
    if "$series" in plain:
        index, values = plain["$series"]
        return pd.Series(values, index)
    if "$array" in plain:
        dtype, shape, data = plain["$array"]
        return np.frombuffer(base64.b64decode(data), dtype).reshape(shape).copy()
    return plain
