"""Words for all in which a net differs from the circuit in OpenDSS."""

from collections import Counter, defaultdict

import numpy as np
from pandapower import pandapowerNet

from pp_netsafe.errors import listed
from pp_netsafe.io.opendss.branches import Branch
from pp_netsafe.io.opendss.engine import CONTROLS, Engine
from pp_netsafe.io.opendss.power import Consumer
from pp_netsafe.io.opendss.reference import Reference

_FAR_PU = 0.25  # from 0 or from 1 pu, so that neither induction nor load explains it


def on_controls(engine: Engine, names: list[str]) -> list[str]:
    """Count the controls among the elements of these `names`."""
    counts = Counter(kind for name in names if (kind := name.split(".")[0]) in CONTROLS)
    if not counts:
        return []
    which = listed((f"{count} {kind}" for kind, count in counts.items()), len(counts))
    how = "" if engine.controls_settle else ", although they did not settle"
    return [f"The controls ({which}) do not act. All stays where they left it in OpenDSS{how}."]


def on_power(consumers: list[Consumer], flows: Reference) -> list[str]:
    """Name the loads and plants that are approximated."""
    found = defaultdict(list, {"has a cut-off voltage, which is left out": list(flows.cut_off)})
    for one in (one for one in consumers if one.element.is_enabled):
        for words in one.approximations:
            found[words].append(str(one.element))
    return _sentences(found)


def on_voltages(net: pandapowerNet, consumers: list[Consumer], flows: Reference) -> list[str]:
    """Say what the switch to constant impedance is worth, and name phases far off their base."""
    base_kv, notes = dict(zip(net.bus.name, net.bus.vn_kv / np.sqrt(3), strict=True)), []
    has_neutral = set(net.bus.name[net.bus.neutral.notna()])
    if not flows.voltages:
        notes.append(
            "OpenDSS finds a flow only by taking loads at a low voltage for impedances, which is "
            "not done here. Lower the load."
        )
    elif flows.bands:
        outside = [one.element for one in consumers if _is_outside(one, flows)]
        gaps = (
            abs(abs(v) - abs(flows.scripted[at])) / base_kv[at[0]]
            for at, v in flows.voltages.items()
        )
        now = (
            f" That now holds for {listed(outside, 2)}, and moves a voltage by {max(gaps):.4f} pu."
        )
        notes.append(
            "Loads and plants keep their model outside vminpu and vmaxpu, where OpenDSS takes them "
            f"for impedances.{now * bool(outside)}"
        )
    misrated = [
        str(one.element) for one in consumers
        if (share := one.across(flows.scripted).min()) < _FAR_PU
        and share * one.rated_kv > _FAR_PU * base_kv[one.element.buses[0]]
    ]  # fmt: skip
    notes += _sentences({"is rated for a far higher voltage than its bus has. Check kV": misrated})
    far = (
        bus for (bus, node), kv in flows.scripted.items()
        if node <= 3 and bus in has_neutral and abs(kv) / base_kv[bus] > 1 + _FAR_PU
    )  # fmt: skip
    if buses := list(dict.fromkeys(far)):
        notes.append(
            f"Bus {listed(buses, 2)} has a phase far above its voltage base, as the high leg of a "
            "delta is. Give it limits of its own, or correct vn_kv."
        )
    return notes


def _is_outside(one: Consumer, flows: Reference) -> bool:
    is_impedance = (one.shares[:, 1] == 1).all()
    if is_impedance or str(one.element) not in flows.bands:
        return False
    (low, high), across = flows.bands[str(one.element)], one.across(flows.scripted)
    return bool(across.max() > _FAR_PU and not low <= across.min() <= across.max() <= high)


def on_branches(engine: Engine, branches: list[Branch]) -> list[str]:
    """Name the branches and sources that cannot do all that they can in OpenDSS."""
    found = defaultdict(list)
    for one in (one for one in branches if one.element.is_enabled):
        own = one.element
        shapes = ("daily", "yearly", "duty") if own.kind == "vsource" else ()
        is_open = own.is_open.any() and all(one.switches.values()) and len(one.buses) > 1
        for words, holds in {
            "has no limit on its loading": one.table == "impedance",
            "has taps that cannot be moved": "trafo" in one.table and "tap_pos" not in one.cells,
            "is open on some conductors, and stays so": is_open and one.cells["in_service"],
            "is a fault, and stays on": own.kind == "fault",
            "does not follow its shape": any(engine.value(own, name) for name in shapes),
        }.items():
            if holds:
                found[words].append(str(own))
    return _sentences(found)


def _sentences(found: dict[str, list[str]]) -> list[str]:
    return [
        f"{'Each of ' * (len(names) > 1)}{listed(names, 3)} {words}."
        for words, names in found.items()
        if names
    ]
