"""OpenDSS's own flows: as the script has it, and with the load models that the net keeps."""

from dataclasses import dataclass

import numpy as np

from pp_netsafe.common.arrays import Complexes
from pp_netsafe.errors import InputError
from pp_netsafe.io.opendss.engine import PLANTS, ZIPV, Engine

Voltages = dict[tuple[str, int], complex]
_TOLERANCE = 1e-8  # stiff sources and switches leave the engine's voltages little more
_WIDE_BAND = (0.01, 100.0)
_DEAD_PU = 0.25  # of an element's rating. Below it, a phase is open and has only what is induced.


@dataclass(frozen=True)
class Reference:
    """The solved circuit. Elements go by their full names, and voltages are in kV to earth."""

    scripted: Voltages
    voltages: Voltages  # empty if the circuit has no solution with the net's load models
    currents: dict[str, Complexes]  # into the conductors of each line and transformer
    powers: dict[str, Complexes]  # into those of each plant that is energised
    bands: dict[str, tuple[float, float]]  # outside which OpenDSS takes each for an impedance
    cut_off: list[str]  # the loads that OpenDSS drops at a low voltage


def solve_reference(engine: Engine, enabled: list[str]) -> Reference:
    """Let the controls settle, hold them there, and solve with no switch to constant impedance."""
    if not engine.solve():
        raise InputError(
            "OpenDSS finds no flow for the circuit, so its taps are unknown. Lower the load with "
            "Set LoadMult, or look for a wrong connection."
        )
    engine.command(f"set controlmode=off tolerance={_TOLERANCE}")
    engine.solve()
    plants = [name for name in enabled if name.split(".")[0] in PLANTS]
    scripted, powers, bands = engine.voltages(), _powers(engine, plants), {}
    loads, cut_off = engine.dss.Loads, []
    for name in (name for name in enabled if name.startswith("load.")):
        loads.Name(name.removeprefix("load."))
        bands[name] = loads.Vminpu(), loads.Vmaxpu()
        loads.Vminpu(_WIDE_BAND[0])
        loads.Vmaxpu(_WIDE_BAND[1])
        if loads.Model() == ZIPV and any((zipv := list(loads.ZipV()))[6:]):
            cut_off.append(name)
            loads.ZipV([*zipv[:6], 0.0])
    engine.command(f"batchedit load..* vlowpu={_DEAD_PU}")
    for name in plants:
        bands[name] = float(engine.value(name, "vminpu")), float(engine.value(name, "vmaxpu"))
        engine.command(f'edit "{name}" vminpu={_WIDE_BAND[0]} vmaxpu={_WIDE_BAND[1]}')
    if not engine.solve():
        engine.command(f"set tolerance={100 * _TOLERANCE}")
        if not engine.solve():
            return Reference(scripted, {}, {}, powers, bands, cut_off)
    rated = (name for name in enabled if name.split(".")[0] in ("line", "transformer", "autotrans"))
    currents = {name: engine.currents(name) for name in rated}
    return Reference(scripted, engine.voltages(), currents, _powers(engine, plants), bands, cut_off)


def _powers(engine: Engine, plants: list[str]) -> dict[str, Complexes]:
    def is_energised(name: str) -> bool:
        volts = np.reshape(engine.activate(name).VoltagesMagAng(), (-1, 2))[:, 0].max()
        is_open = engine.activate(name).IsOpen(1, 0)
        return not is_open and volts > 1e3 * _DEAD_PU * float(engine.value(name, "kv"))

    return {name: engine.powers(name) for name in plants if is_energised(name)}
