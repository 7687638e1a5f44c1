"""The Markov bin model of one class of devices (Mathieu, Koch and Callaway, 2013).

A state is a mode (off, on) and a bin of need. The bins narrow towards the thermostat's limits,
where a fleet under pressure piles up, and a few lie beyond them. Devices in lockout are kept in
layers by the steps that they still have to wait.
"""

import numpy as np

from pp_netsafe.arrays import Floats, Ints
from pp_netsafe.fleet.physics import Thermal

_INSIDE, _BEYOND = 24, 3
N_BINS = _INSIDE + 2 * _BEYOND
_SAMPLE = 256  # devices that stand for the class
_ON = np.repeat([False, True], N_BINS)
_BELOW = np.tile(np.arange(N_BINS) < _BEYOND, 2)
_ABOVE = np.tile(np.arange(N_BINS) >= _BEYOND + _INSIDE, 2)
_FORCED = np.where(_ON, _BELOW, _ABOVE)
_FREE = ~_BELOW & ~_ABOVE


class BinModel:
    """The share of devices in each state, with a Kalman filter's covariance."""

    def __init__(self, thermal: Thermal, members: Ints, dt_s: float) -> None:
        self._thermal, self._n_devices = thermal, len(members)
        self._sample = members[:: -(-len(members) // _SAMPLE)]
        self._decay = np.exp(-dt_s / thermal.time_constant_s[self._sample])
        p_mw = thermal.rated[0, members]
        self.rated_mw, self._rating_variance = float(p_mw.sum()), float(p_mw.var()) * len(members)
        self._wait = np.ceil(thermal.lockout_s[:, members].mean(axis=1) / dt_s - 1e-9).astype(int)
        self._edges = self._bin_edges()
        self._outdoor_c: float | None = None
        self._drift = self._drift_matrix()
        self.restart()

    def restart(self) -> None:
        """Assume the steady state of devices that are left to their thermostats."""
        self.layers = np.zeros((max(self._wait.max(), 1), 2 * N_BINS))  # [steps to wait, state]
        stay, switch = self._moves(0.0)
        step = stay + switch
        # The small leak picks one steady state where devices that never switch allow many.
        share = np.linalg.solve((1 + 1e-9) * np.eye(2 * N_BINS) - step, _FREE.astype(float))
        self.layers[0] = share / share.sum()
        for _ in range(len(self.layers) - 1):
            self._move_layers(stay, switch)
        share = self.layers.sum(axis=0)
        self.covariance = (np.diag(share) - np.outer(share, share)) / self._n_devices

    def set_outdoor(self, outdoor_c: float | None) -> None:
        """Follow the outdoor temperature, in steps of a quarter degree."""
        rounded = None if outdoor_c is None else round(outdoor_c * 4) / 4
        if rounded != self._outdoor_c:
            self._outdoor_c = rounded
            self._drift = self._drift_matrix()

    def _targets(self) -> Floats:
        """Return the need that each sampled device tends to: (mode, devices)."""
        idle = self._thermal.rest(self._outdoor_c)[self._sample]
        return np.array([idle, idle - self._thermal.pull[self._sample]])

    def _bin_edges(self) -> Floats:
        self._outdoor_c = None
        speed = (abs(self._targets() - 0.5) * (1 - self._decay)).mean(axis=1)
        # Off devices overshoot 1, and on devices 0, by as far as they move before they may switch.
        reach = np.clip(speed * np.maximum(self._wait, 1), 1e-6, 10)[:, None]
        beyond = reach * np.linspace(0, 1.2, _BEYOND + 1)[1:]
        inside = (1 - np.cos(np.linspace(0, np.pi, _INSIDE + 1))) / 2
        return np.concatenate([-beyond[1, ::-1], inside, 1 + beyond[0]])

    def _drift_matrix(self) -> Floats:
        """Return P(next state | state) before any switching, averaged over the devices."""
        duty = self._thermal.cycle(self._outdoor_c)[0][self._sample]
        drift = np.zeros((2 * N_BINS, 2 * N_BINS))
        for mode, target in enumerate(self._targets()):
            moved = target[:, None] + self._decay[:, None] * (self._edges - target[:, None])
            low, width = moved[:, :-1, None], np.maximum(np.diff(moved), 1e-300)[:, :, None]
            below = np.clip(self._edges[1:-1] - low, 0, width) / width
            chance = np.diff(below, prepend=0.0, append=1.0)
            weight = (duty if mode else 1 - duty) + 1e-9  # how often each device is in this mode
            states = slice(mode * N_BINS, (mode + 1) * N_BINS)
            drift[states, states] = np.average(chance, axis=0, weights=weight).T
        return drift

    def _moves(self, command: float) -> tuple[Floats, Floats]:
        """Return the transitions of unlocked devices: those that keep their mode, and the rest."""
        chance = _FORCED + _FREE * np.maximum(np.where(_ON, -command, command), 0.0)
        switch = self._drift * chance[:, None]
        return self._drift - switch, np.concatenate([switch[N_BINS:], switch[:N_BINS]])

    def _move_layers(self, stay: Floats, switch: Floats) -> None:
        unlocked = self.layers[0]
        layers = np.zeros_like(self.layers)
        layers[:-1] = self.layers[1:] @ self._drift.T
        layers[0] += stay @ unlocked
        switched = switch @ unlocked
        for mode, wait in enumerate(self._wait):
            layers[max(wait - 1, 0)] += switched * (mode == _ON)
        self.layers = layers

    def shares(self) -> Floats:
        """Return, of all devices by mode (off, on): the total, those forced to switch, the free."""
        ahead = self._drift @ self.layers[0]
        parts = np.array([self.layers.sum(axis=0), ahead * _FORCED, ahead * _FREE])
        return parts.reshape(3, 2, N_BINS).sum(axis=2)

    def predict(self, command: float) -> None:
        """Move one step on, under `command`."""
        share = self.layers.sum(axis=0)
        unlocked = np.divide(self.layers[0], share, out=np.ones_like(share), where=share > 0)
        stay, switch = self._moves(command)
        step = (stay + switch) * unlocked + self._drift * (1 - unlocked)
        # Each device moves by its own chance, which adds multinomial noise.
        covariance = step @ (self.covariance - np.diag(share) / self._n_devices) @ step.T
        self.covariance = covariance + np.diag(step @ share) / self._n_devices
        self._move_layers(stay, switch)

    def expected_power(self) -> tuple[float, float]:
        """Return the mean and the variance of the power that the class draws now, in MW."""
        on = self.layers[:, N_BINS:].sum()
        variance = self.rated_mw**2 * self.covariance[N_BINS:, N_BINS:].sum()
        # The floor stands for the meter, and for what averaging over devices gets wrong.
        floor = self.rated_mw**2 * (1e-4 / self._n_devices + 1e-6)
        return self.rated_mw * on, variance + self._rating_variance * on * (1 - on) + floor

    def correct(self, surprise_mw: float, variance: float) -> None:
        """Take in the measured less the expected power of all classes, which has `variance`."""
        link = self.rated_mw * self.covariance[:, N_BINS:].sum(axis=1)
        before = self.layers.sum(axis=0)
        after = np.maximum(before + link * surprise_mw / variance, 0.0)
        mix = np.divide(self.layers, before, out=np.zeros_like(self.layers), where=before > 0)
        mix[0, before <= 0] = 1.0
        self.layers = mix * after / after.sum()
        self.covariance = self.covariance - np.outer(link, link) / variance
