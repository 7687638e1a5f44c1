"""Exact JSON for the state that is saved with a net.

pandapower's own encoder rounds to 15 decimals and changes booleans, infinities and integer keys,
so state is stored as one string in this form.
"""

import base64
import json
from typing import Any

import numpy as np
import pandas as pd

from pp_netsafe.errors import InputError

FORMAT_VERSION = 1


def pack(state: dict[str, Any]) -> dict[str, Any]:
    """Return what `to_dict` hands to pandapower."""
    return {"format_version": FORMAT_VERSION, "state": json.dumps(state, default=_encode)}


def unpack(packed: dict[str, Any]) -> dict[str, Any]:
    """Return the state that `pack` was given. Tuples come back as lists."""
    if packed.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"The saved pp-netsafe object has format version {packed.get('format_version')!r}, "
            f"and this release reads version {FORMAT_VERSION}. Upgrade pp-netsafe."
        )
    return json.loads(packed["state"], object_hook=_decode)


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
