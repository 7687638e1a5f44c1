"""Tell a site's import from its export, and join its channels into a net load."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pp_netsafe.io.table import cells

_IMPORT = r"import(ed)?|delivered|consum(ption|ed|o)|usage|\w*bezug|\w*verbrauch|verbruik|afname"
_EXPORT = r"export(ed)?|received|feed.?in|\w*einspeis\w*|injecti(e|on)|teruglevering"
_SIGNS = {
    -1: re.compile(rf"\b({_EXPORT})\b|2\.(8|29)\.\d|\ba-(?!\w)"),
    1: re.compile(rf"\b({_IMPORT})\b|1\.(8|29)\.\d|\ba\+"),
}
_TARIFF = re.compile(
    r"(?<=[12]\.8\.)[1-9]|\w*tarif\w*(?: ?\d\b)?|(?<!^)\bt\d\b"
    r"|\b(?:[hn]t|day|night|dag|nacht|(?:off.?)?peak|low|high|normal)\b"
)
# These words say what is measured, and not whose meter it is.
_QUANTITY = re.compile(
    rf"\b({_IMPORT}|{_EXPORT}|[km]?wh?|values?|power|energy|electric(ity)?|read(ing)?|wert|menge"
    r"|leistung|stroo?m|active|total|interval|register|z(ä|ae)hlerstand|generation)\b"
    r"|(1-\d:)?[12]\.(8|29)\.\d?|\ba[+-](?!\w)"
)


@dataclass(frozen=True)
class Label:
    """What a header or a channel's name says."""

    site: str  # the words that are left for a name; blank for a bare quantity, as "Usage (kWh)"
    sign: int  # 1 for import, -1 for export, and 0 if it says neither
    tariff: str


@lru_cache(maxsize=1024)
def label(name: str) -> Label:
    """Take a header or a channel's name apart."""
    text = cells.lowered(name).replace("_", " ")
    sign = next((sign for sign, words in _SIGNS.items() if words.search(text)), 0)
    tariff = " ".join(_TARIFF.findall(text)) if sign or "tarif" in text else ""
    site = cells.snake_case(_QUANTITY.sub(" ", _TARIFF.sub(" ", text) if tariff else text))
    return Label("" if tariff and len(site) == 1 and site.isdigit() else site, sign, tariff)


def signs(names: list[str]) -> list[int] | None:
    """Return the sign of each of one site's channels, or None if their names leave it open."""
    if all(re.fullmatch(r"[EB]\d", name) for name in names):  # the suffixes of NEM12
        return [1 if name[0] == "E" else -1 for name in names]
    labels = list(map(label, names))
    found = [
        each.sign or (-1 if "generation" in name.lower() else int(bool(each.tariff)))
        for name, each in zip(names, labels, strict=True)
    ]
    for sign in (1, -1):
        # Only tariffs add up. Two other imports may be a part and its total.
        tariffs = [each.tariff for each, its in zip(labels, found, strict=True) if its == sign]
        if len(tariffs) > 1 and len(set(tariffs) - {""}) < len(tariffs):
            return None
    return found if all(found) else None


def net_load(power: np.ndarray, sign: list[int], is_due: np.ndarray) -> np.ndarray:
    """Return import less export, from one site's `power` as (channels, times).

    A missing reading leaves a gap between a channel's first and last, and wherever it `is_due`.
    Channels that take turns, as tariffs do or an old and a new meter, stand in for each other.
    """
    known, signed = ~np.isnan(power), np.array(sign)
    has_begun = np.maximum.accumulate(known, axis=1)
    goes_on = np.maximum.accumulate(known[:, ::-1], axis=1)[:, ::-1]
    lacks = ~known & (is_due | (has_begun & goes_on))
    everything = np.ones(len(sign), bool)
    for group in (signed > 0, signed < 0):
        count = known[group].sum(axis=0)
        lacks[group] &= count == 0 if count.max() == 1 else True
    if known.sum(axis=0).max() == 1 and known.any(axis=1).all():
        return np.where(known.any(axis=0), signed @ np.nan_to_num(power), np.nan)
    is_read = known[signed > 0 if max(sign) > 0 else everything].any(axis=0)
    return np.where(is_read & ~lacks.any(axis=0), signed @ np.nan_to_num(power), np.nan)
