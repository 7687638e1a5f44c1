"""Seeded random closed loops on small synthetic feeders.

Every case keeps the assumptions of docs/promise.md. All that a case fixes, its limits included, is
drawn without a look at the world's hidden state, so it tells the utility nothing of that state.
"""

from dataclasses import replace

import numpy as np
from loop_world import ALL_PHASES, UNKNOWN_PHASE, Devices, Feeder, Fleet, Limit, Load, Sensor, World

N_STEPS = 60
# Each attribute of a case, with its values and their relative chances.
CHOICES = {
    "layout": {"every bus": 3, "head p and q": 3, "head p": 2, "head current": 2, "voltages": 1},
    "voltages": {False: 3, True: 1},
    "meters": {"none": 4, "late": 1, "prompt": 1},
    "reports_power": {False: 3, True: 1},
    "reports_command": {True: 4, False: 1},
    "has_model": {True: 2, False: 1},
    "phases": {"one": 12, "stated": 2, "unknown": 3, "balanced devices": 1, "mixed": 1},
    "level": {"LV": 2, "MV": 1},
    "pv": {"none": 5, "steady": 2, "fading": 2, "rising": 1},
    "limit": {"under-voltage": 4, "loading": 2, "over-voltage": 1, "both voltages": 1},
    "room": {"little": 1, "ample": 1},  # between the fleets' natural power and the limit
    "load_std": {0.01: 1, 0.04: 2, 0.1: 2, 0.2: 1},
    "fleet_buses": {"one": 1, "some": 2, "all": 2},
    "devices": {"1 to 3": 3, "1 to 30": 2, "10 to 30": 1},
    "fleets_at_a_bus": {"one": 2, "several": 1},
    "ratings": {"equal": 2, "spread": 1},
    "duties": {"random": 2, "high near the source": 1, "high far away": 1},
    "aggregator": {"pushes": 2, "idles": 1, "swings": 2},
}
EVENTS = {
    "nothing": 1,
    "one missed step": 2,
    "several missed steps": 2,
    "restart": 1,
    "restart after a push up": 1,
    "restart after a push down": 1,
}
PHASE_NAMES = {0: "a", 1: "b", 2: "c", ALL_PHASES: "abc", UNKNOWN_PHASE: "unknown"}


class LoopCase:
    """One seed's feeder, fleets, sensors and events. `fixed` sets attributes of CHOICES."""

    def __init__(self, seed, **fixed):
        self.seed, self._rng = seed, np.random.default_rng([seed, 0])
        self._choose(fixed)
        rng = self._rng
        self.dt_s = int(rng.choice([10, 60]))
        self.events = {int(rng.integers(at, at + 7)): self._one_of(EVENTS) for at in (17, 38)}
        self._draw_feeder()
        self._draw_fleets()
        self._draw_load()
        self._size_lines()
        self._place_limits()
        self._draw_sensors()

    def _one_of(self, chances):
        weights = np.array(list(chances.values()))
        return list(chances)[self._rng.choice(len(weights), p=weights / weights.sum())]

    def _choose(self, fixed):
        for name, value in fixed.items():
            if value not in CHOICES[name]:
                raise ValueError(f"{name} is {value!r}; it must be one of {list(CHOICES[name])}.")
        vars(self).update({name: self._one_of(CHOICES[name]) for name in CHOICES} | fixed)
        self.three_phase = self.phases != "one"
        if self.three_phase:
            self.level = "LV"
        if self.layout == "every bus":
            self.voltages, self.meters = False, "none"
        self.voltages |= self.layout == "voltages"

    @property
    def attributes(self):
        return {name: getattr(self, name) for name in CHOICES}

    def _draw_feeder(self):
        rng, is_lv = self._rng, self.level == "LV"
        size = rng.integers(3, 6) if self.three_phase else rng.integers(3, 10)
        parents = [0] + [int(rng.integers(max(bus - 2, 1), bus)) for bus in range(2, size + 1)]
        self.feeder = Feeder(
            parents, rng.uniform(0.4, 1.6, size), 0.3 + (0.08j if is_lv else 0.35j),
            0.4 if is_lv else 10.0, rng.uniform(1.0, 1.03), 3 if self.three_phase else 1,
        )  # fmt: skip

    def _draw_fleets(self):
        rng, distance = self._rng, self.feeder.distance_km
        has_fleet = rng.random(len(distance)) < {"one": 0, "some": 0.5, "all": 1}[self.fleet_buses]
        has_fleet[distance.argmax()] = True
        least, most = map(int, self.devices.split(" to "))
        far = (distance - distance.min()) / np.ptp(distance)
        self.fleets = []
        for at in np.flatnonzero(has_fleet):
            for _ in range(1 if self.fleets_at_a_bus == "one" else rng.integers(1, 4)):
                mean_mw = rng.choice([1, 2, 3, 5, 9]) * (1e-3 if self.level == "LV" else 1e-2)
                width = 0.6 * (self.ratings == "spread")
                sizes = 1 + width * rng.uniform(-1, 1, rng.integers(least, most + 1))
                duty = {
                    "random": rng.uniform(0.1, 0.8),
                    "high near the source": 0.8 - 0.7 * far[at],
                    "high far away": 0.1 + 0.7 * far[at],
                }[self.duties]
                ratings = mean_mw * sizes * (1 + 1j * rng.choice([0, 0.2, 0.33]))
                rate = rng.choice([0.005, 0.02, 0.08]) * (self.dt_s / 10) ** 0.5
                self.fleets.append(Fleet(int(at) + 1, self._fleet_phase(), ratings, duty, rate))
        self._rated_mw = sum(fleet.ratings.real.sum() for fleet in self.fleets)

    def _fleet_phase(self):
        options = {"stated": [0, 1, 2], "unknown": [UNKNOWN_PHASE], "mixed": list(PHASE_NAMES)}
        return int(self._rng.choice(options.get(self.phases, [ALL_PHASES])))

    def _shares(self, chance):
        """Share a total among some of the buses, and at each among one or all of its phases."""
        rng, (size, n_phases) = self._rng, self.feeder.shape
        chosen = rng.random(size) < chance
        chosen[rng.integers(size)] = True
        on_phase = np.eye(n_phases)[rng.integers(n_phases, size=size)]
        on_phase[rng.random(size) < 0.5] = 1 / n_phases
        weights = chosen[:, None] * on_phase * rng.uniform(0.4, 1.6, (size, n_phases))
        return weights / weights.sum()

    def _draw_load(self):
        rng, ramps = self._rng, self.pv in ("fading", "rising")
        load_mw, level = self._rated_mw * rng.uniform(0.3, 0.8 if ramps else 2), rng.uniform(0.6, 1)
        tan_phi = rng.uniform(0.1, 0.4, (self.feeder.shape[0], 1))
        stated = load_mw / level * self._shares(0.85) * (1 + 1j * tan_phi)
        usual_mw = load_mw + sum(fleet.duty * fleet.ratings.real.sum() for fleet in self.fleets)
        # A ramp takes the head through zero. It is straight, so each change is like the last.
        pv_mw = usual_mw * (self.pv != "none") * rng.uniform(1.3 if ramps else 0.4, 1.9)
        ends = {"fading": (1, 0.2), "rising": (0.2, 1)}.get(self.pv, (1, 1))
        self.load = Load(
            stated, pv_mw * self._shares(0.6), level, level * self.load_std,
            np.linspace(*ends, N_STEPS + 1), rng.choice([0.01, 0.04]),
            correlation=rng.choice([0, 0, 0.3, 0.6]), persistence=rng.choice([0, 0.7, 0.9, 0.98]),
        )  # fmt: skip
        # Without a model, generation that nothing measures would be outside the assumptions.
        self.meters_pv = rng.random() < 0.5 or not self.has_model

    def _size_lines(self):
        """Scale the lengths so that the full load, or the full PV, moves a voltage by 4 to 9 %."""
        feeder, devices = self.feeder, Devices(self.fleets, self.feeder.shape, self._rng)
        full = self.load.level * self.load.stated + devices.power(np.ones(len(devices.duty)))
        probe = 1e-4  # small enough for the flow to be linear
        vm_pu, i_ka, _ = feeder.flow(probe * np.array([full, -self.load.stated_pv]), 1e-12)
        scale = self._rng.uniform(0.04, 0.09) * probe / abs(vm_pu - feeder.source_pu).max()
        self.max_i_ka = i_ka.max() / probe
        self.feeder = Feeder(
            feeder.parents, scale * feeder.length_km, feeder.ohm_per_km, feeder.kv,
            feeder.source_pu, feeder.n_phases,
        )  # fmt: skip

    def _place_limits(self):
        """Put each limit between the stresses of the fleets' best and worst level of power."""
        rng, feeder = self._rng, self.feeder
        kinds = {"under-voltage", "over-voltage"} if self.limit == "both voltages" else {self.limit}
        if self.pv in ("fading", "rising"):  # one limit for the sunny part, and one for the dark
            kinds |= {"under-voltage" if self.limit == "over-voltage" else "over-voltage"}
        largest = max(self.fleets, key=lambda one: one.ratings.real.sum()).bus - 1
        line = rng.choice([0, rng.choice(np.flatnonzero(feeder.feeds[:, largest]))])
        dark, sunny = np.argsort(self.load.pv_level)[[N_STEPS // 5, -N_STEPS // 5]]
        self.limits = []
        for kind in sorted(kinds):
            limit = Limit(kind, int(line if kind == "loading" else largest))
            stress = self._usual_stress(limit, sunny if kind == "over-voltage" else dark)
            share = rng.uniform(0.35, 0.75) if len(kinds) == 1 else rng.uniform(0.5, 0.8)
            least, span = stress.min(), np.ptp(stress)
            if self.room == "little":
                share = np.clip((stress[-1] - least) / span + rng.uniform(0, 0.1), 0.1, 0.85)
            self.limits.append(replace(limit, most=least + share * span, span=span))

    def _usual_stress(self, limit, step):
        """Return the stress's 95 % quantile, at five duties from 0 to 1, then the natural ones."""
        rng, stresses = self._rng, []
        for _ in range(8 if self.three_phase else 1):  # several guesses at unknown phases
            devices = Devices(self.fleets, self.feeder.shape, rng)
            size = 50 if self.three_phase else 400
            duties = np.array(np.broadcast_arrays(*np.linspace(0, 1, 5), devices.duty))
            on = rng.random((size, len(devices.duty))) < duties[:, None]
            others = np.subtract(*self.load.power(self.load.fresh_scores(rng, size), step))
            stresses.append(limit.stress(*self.feeder.flow(others + devices.power(on))[:2]))
        return np.quantile(np.hstack(stresses), 0.95, axis=1)

    def _draw_sensors(self):
        rng, (size, n_phases) = self._rng, self.feeder.shape
        each = range(3) if self.three_phase else [None]
        of_power = each if rng.random() < 0.7 else [None]
        noise = rng.choice([0.002, 0.01])
        std_mw, std_ka = noise * self._rated_mw / n_phases, noise * self.max_i_ka / 2
        at_head = {"head p and q": "pq", "head p": "p"}.get(self.layout, "")
        self.sensors = [Sensor(kind, 0, phase, std_mw) for kind in at_head for phase in of_power]
        if self.layout == "head current":
            self.sensors += [Sensor("i", 0, phase, std_ka) for phase in each]
        if self.voltages:
            buses = {int(self.feeder.distance_km.argmax()) + 1, int(rng.integers(size)) + 1}
            timing = (3, 1) if self.meters == "late" and self.layout != "voltages" else (0, 0)
            self.sensors += [
                Sensor("v", bus, phase, 5e-4, *timing) for bus in sorted(buses) for phase in each
            ]
        if self.meters != "none":
            timing = (6, int(rng.choice([0, 6]))) if self.meters == "late" else (0, 0)
            buses = rng.permutation(size)[: rng.integers(size // 2, size + 1)] + 1
            self.sensors += [Sensor("p", int(bus), None, std_mw / 3, *timing) for bus in buses]

    def world(self):
        return World(self.feeder, self.load, self.fleets, self.limits, self.seed)
