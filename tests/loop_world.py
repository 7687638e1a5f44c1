"""A synthetic feeder as it truly is: its flow, load, devices and sensors.

Nothing here imports pp_netsafe, so the world shares no code with the utility that it judges. Power
is complex, in MVA. Arrays over the feeder are (..., buses, phases), where position k is bus k + 1
and also the line that feeds it. Bus 0 is the source, and a balanced feeder has one "phase".
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

ALL_PHASES, UNKNOWN_PHASE = -1, -2
ZERO_SEQUENCE = 3.0  # a line's zero-sequence impedance over its positive-sequence one


class Feeder:
    """A radial feeder of one type of line, from a stiff source."""

    def __init__(self, parents, length_km, ohm_per_km, kv, source_pu, n_phases):
        self.parents, self.length_km, self.ohm_per_km = parents, length_km, ohm_per_km
        self.kv, self.source_pu, self.n_phases = kv, source_pu, n_phases
        self.shape = len(parents), n_phases
        feeds = np.eye(len(parents))  # [line, bus]: whether the line carries the bus's current
        for bus, parent in enumerate(parents):
            if parent:
                feeds[:, bus] += feeds[:, parent - 1]
        self.feeds, self.distance_km = feeds, length_km @ feeds
        mutual = (ZERO_SEQUENCE - 1) / 3 * (n_phases == 3)
        # Power is per phase, so each phase has a third of the base power.
        per_km = (np.eye(n_phases) + mutual) * ohm_per_km * n_phases / kv**2
        self._impedance = np.kron(feeds.T * length_km @ feeds, per_km)
        self._to_lines = np.kron(feeds.T, np.eye(n_phases))
        self.source = source_pu * np.exp(-2j * np.pi / 3 * np.arange(n_phases))

    def flow(self, power, tolerance_pu=1e-6):
        """Return the voltages in pu, the lines' currents in kA, and the power into the head."""
        drawn = power.reshape(-1, len(self._impedance))
        voltage = idle = np.tile(self.source, self.shape[0])
        for _ in range(50):
            current = np.conj(drawn / voltage)
            before, voltage = voltage, idle - current @ self._impedance
            if abs(voltage - before).max() < tolerance_pu:
                break
        else:
            raise AssertionError("the world's flow does not converge")
        in_lines = (np.conj(drawn / voltage) @ self._to_lines).reshape(power.shape)
        i_ka = abs(in_lines) * self.n_phases / (3**0.5 * self.kv)
        return abs(voltage).reshape(power.shape), i_ka, self.source * np.conj(in_lines[..., 0, :])


@dataclass(frozen=True)
class Load:
    """Normal load and PV. Scores are (..., [p, q, PV], buses, phases), and each is AR(1)."""

    stated: np.ndarray  # the load that the net states
    stated_pv: np.ndarray
    level: float  # the load's mean, and below its spread, as shares of what is stated
    std: float
    pv_level: np.ndarray  # by step
    pv_std: float
    correlation: float
    persistence: float

    def fresh_scores(self, rng, size):
        own = rng.standard_normal((size, 3, *self.stated.shape))
        shared = rng.standard_normal((size, 2, 1, 1))[:, [0, 0, 1]]  # of the load, and of the sun
        return (1 - self.correlation) ** 0.5 * own + self.correlation**0.5 * shared

    def next_scores(self, scores, rng, size):
        fresh = self.fresh_scores(rng, size)
        return self.persistence * scores + (1 - self.persistence**2) ** 0.5 * fresh

    def power(self, scores, step):
        """Return the load and the generation, both positive."""
        p, q, sun = np.moveaxis(scores, -3, 0)
        load = self.stated.real * (self.level + self.std * p)
        load = load + 1j * self.stated.imag * (self.level + self.std * q)
        return load, self.stated_pv * (self.pv_level[step] + self.pv_std * sun)


@dataclass(frozen=True)
class Fleet:
    """Devices whose thermostats switch at random, at the rates that keep their duty."""

    bus: int
    phase: int  # 0 to 2, ALL_PHASES or UNKNOWN_PHASE
    ratings: np.ndarray  # by device
    duty: float
    rate: float  # w_on + w_off


class Devices:
    """All the fleets' devices. A state `on` is (..., devices)."""

    def __init__(self, fleets, shape, rng):
        def by_device(name):
            return np.concatenate([[getattr(one, name)] * len(one.ratings) for one in fleets])

        self.ratings = np.concatenate([fleet.ratings for fleet in fleets])
        self.duty, rate, phase = by_device("duty"), by_device("rate"), by_device("phase")
        self.w_on, self.w_off = rate * self.duty, rate * (1 - self.duty)
        phase = np.where(phase == UNKNOWN_PHASE, rng.integers(3, size=len(phase)), phase)[:, None]
        on_phase = np.where(phase == ALL_PHASES, 1 / shape[1], phase == np.arange(shape[1]))
        at_bus = by_device("bus")[:, None] - 1 == np.arange(shape[0])
        self._draws = self.ratings[:, None, None] * at_bus[:, :, None] * on_phase[:, None, :]

    def power(self, on):
        return np.tensordot(on.astype(complex), self._draws, 1)

    def chance_on(self, on, command):
        """Return each device's chance to be on after the command. Its thermostat comes first."""
        comes = self.w_on + (1 - self.w_on) * np.maximum(command, 0)
        stays = (1 - self.w_off) * (1 - np.maximum(-command, 0))
        return on * stays + (1 - on) * comes


@dataclass(frozen=True)
class Limit:
    """An upper bound on one stress of the feeder."""

    kind: str  # "under-voltage" at any bus, "over-voltage" at one bus or "loading" of one line
    position: int
    most: float = np.inf
    span: float = 0.0  # how far the fleets can move the stress

    def stress(self, vm_pu, i_ka):
        if self.kind == "under-voltage":
            return -vm_pu.min(axis=(-2, -1))
        return (i_ka if self.kind == "loading" else vm_pu)[..., self.position, :].max(axis=-1)


@dataclass(frozen=True)
class Sensor:
    """A sensor at a bus, or at bus 0 on the head line. Without a phase it reads their sum."""

    quantity: str
    bus: int
    phase: int | None
    std: float
    interval: int = 0  # in steps, as is the delay
    delay: int = 0


class World:
    """The true state at one step. The run, the sensors and the replays have their own numbers."""

    def __init__(self, feeder, load, fleets, limits, seed):
        self.feeder, self.load, self.limits = feeder, load, limits
        self._run, self._noise, self._replays = np.random.default_rng([seed, 1]).spawn(3)
        self.devices = Devices(fleets, feeder.shape, self._run)
        self.on = self._run.random(len(self.devices.duty)) < self.devices.duty
        self.step, self.scores = 0, load.fresh_scores(self._run, 1)[0]
        self._history = [self.net_power()]

    def advance(self, command):
        self.on = self._run.random(len(self.on)) < self.devices.chance_on(self.on, command)
        self.step += 1
        self.scores = self.load.next_scores(self.scores, self._run, 1)[0]
        self._history.append(self.net_power())

    def metered(self):
        """Return the consumption, fleets included, and the generation."""
        load, pv = self.load.power(self.scores, self.step)
        return load + self.devices.power(self.on), pv

    def net_power(self):
        return np.subtract(*self.metered())

    def fleets_mw(self):
        return float(self.on @ self.devices.ratings.real)

    def expected_mw(self, commands):
        """Return the fleets' mean power after each command."""
        chance = self.devices.chance_on(self.on, np.asarray(commands)[:, None])
        return chance @ self.devices.ratings.real

    def measured(self, sensors):
        """Return each sensor's noisy value, or NaN where a late one has nothing to send."""
        vm_pu, i_ka, head = self.feeder.flow(self._history[-1], 1e-9)
        values = []
        for sensor in sensors:
            power = self._bus_power(sensor) if sensor.bus else head
            by_phase = {"p": power.real, "q": power.imag, "v": vm_pu[sensor.bus - 1], "i": i_ka[0]}
            found = by_phase[sensor.quantity]
            values.append(found.sum() if sensor.phase is None else found[sensor.phase])
        return pd.Series(self._noise.normal(values, [sensor.std for sensor in sensors]))

    def _bus_power(self, sensor):
        end = self.step - sensor.delay
        if not sensor.interval:
            return self._history[-1][sensor.bus - 1]
        if end < sensor.interval or end % sensor.interval:
            return np.full(self.feeder.n_phases, np.nan)
        return np.mean(self._history[end - sensor.interval + 1 : end + 1], axis=0)[sensor.bus - 1]

    def true_risks(self, commands, n_replays):
        """Return the share of unsafe replays of the next step, for each command."""
        scores = self.load.next_scores(self.scores, self._replays, n_replays)
        chance = self.devices.chance_on(self.on, np.asarray(commands)[:, None, None])
        on = self._replays.random((n_replays, len(self.on))) < chance
        # Neighbouring commands often leave a replay's devices the same, and need only one flow.
        is_new = np.ones(on.shape[:2], bool)
        is_new[1:] = (on[1:] != on[:-1]).any(axis=2)
        others = np.subtract(*self.load.power(scores, self.step + 1))[np.nonzero(is_new)[1]]
        vm_pu, i_ka, _ = self.feeder.flow(others + self.devices.power(on[is_new]))
        unsafe = np.any([limit.stress(vm_pu, i_ka) > limit.most for limit in self.limits], axis=0)
        flow_of = np.maximum.accumulate(is_new * (is_new.cumsum().reshape(is_new.shape) - 1))
        return unsafe[flow_of].mean(axis=1)
