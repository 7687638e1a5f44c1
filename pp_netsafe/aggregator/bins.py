"""The Markov bin model of one class of devices (Mathieu, Koch and Callaway, 2013).

A state is a mode (off, on) and a bin of need. The bins narrow towards the thermostat's limits,
where a fleet under pressure piles up, and a few lie beyond them. Those that pile up first are the
devices with the highest or lowest duty, which one average chain would miss, so the class is split
into *strata* by duty. Devices in lockout are kept in *layers* by the steps that they still wait.
"""

import numpy as np

from pp_netsafe.common.arrays import Floats, Ints
from pp_netsafe.fleet import Thermal

_INSIDE, _BEYOND = 20, 2
N_BINS = _INSIDE + 2 * _BEYOND
_STRATA = (0.1, 0.35, 0.65, 0.9)  # quantiles of duty between the strata
_SAMPLE = 64  # devices that stand for a stratum
_ON = np.repeat([False, True], N_BINS)
_BELOW = np.tile(np.arange(N_BINS) < _BEYOND, 2)
_ABOVE = np.tile(np.arange(N_BINS) >= _BEYOND + _INSIDE, 2)
_FORCED = np.where(_ON, _BELOW, _ABOVE)
_FREE = ~_BELOW & ~_ABOVE
_OTHER_MODE = np.roll(np.arange(2 * N_BINS), N_BINS)
_EYE = np.eye(2 * N_BINS)
# Sums a vector of states into: all, forced to switch, and free, each by mode.
_PARTS = np.array(
    [part & (mode == _ON) for part in (True, _FORCED, _FREE) for mode in (0, 1)], float
).T


class BinModel:
    """The share of each stratum's devices in each state, with a Kalman filter's covariance.

    `layers` is (strata, steps to wait, states). A transition matrix is (strata, from, to).
    """

    def __init__(self, thermal: Thermal, members: Ints, dt_s: float) -> None:
        self._thermal, self._dt_s = thermal, dt_s
        ranked = members[np.argsort(thermal.cycle()[0][members], kind="stable")]
        cuts = np.round(np.multiply(_STRATA, len(members))).astype(int)
        strata = [part for part in np.split(ranked, cuts) if len(part)]
        self._samples = [part[:: -(-len(part) // _SAMPLE)] for part in strata]
        self.n_devices = np.array([len(part) for part in strata], float)
        self.rated_mw = np.array([thermal.rated[0, part].sum() for part in strata])
        self._rating_variance = self.n_devices * [thermal.rated[0, part].var() for part in strata]
        self._wait = np.ceil(thermal.lockout_s[:, members].mean(axis=1) / dt_s - 1e-9).astype(int)
        self._outdoor_c: float | None = None
        self._edges = [self._bin_edges(sample) for sample in self._samples]
        self._drift = np.array(list(map(self._drift_matrix, self._samples, self._edges)))
        self.restart()

    def restart(self) -> None:
        """Assume the steady state of devices that are left to their thermostats."""
        stay, switch = self._moves(0.0)
        # The small leak picks one steady state where devices that never switch allow many.
        balance = (1 + 1e-9) * _EYE - (stay + switch).transpose(0, 2, 1)
        free = np.broadcast_to(_FREE[:, None] * 1.0, (len(stay), len(_FREE), 1))
        share = np.linalg.solve(balance, free)[..., 0]
        self.layers = np.zeros((len(share), max(self._wait.max(), 1), 2 * N_BINS))
        self.layers[:, 0] = share / share.sum(axis=1, keepdims=True)
        for _ in range(self.layers.shape[1] - 1):
            self._move_layers(stay, switch)
        share = self.layers.sum(axis=1)
        self.covariance = (_EYE - share[:, None]) * (share / self.n_devices[:, None])[..., None]

    def set_outdoor(self, outdoor_c: float | None) -> None:
        """Follow the outdoor temperature, in steps of a quarter degree."""
        rounded = None if outdoor_c is None else round(outdoor_c * 4) / 4
        if rounded != self._outdoor_c:
            self._outdoor_c = rounded
            self._drift = np.array(list(map(self._drift_matrix, self._samples, self._edges)))

    def _motion(self, sample: Ints) -> tuple[Floats, Floats]:
        """Return the need that each device tends to, (mode, devices), and its decay in a step."""
        idle = self._thermal.rest(self._outdoor_c)[sample]
        decay = np.exp(-self._dt_s / self._thermal.time_constant_s[sample])
        return np.array([idle, idle - self._thermal.pull[sample]]), decay

    def _bin_edges(self, sample: Ints) -> Floats:
        targets, decay = self._motion(sample)
        speed = (abs(targets - 0.5) * (1 - decay)).mean(axis=1)
        # Off devices overshoot 1, and on devices 0, by as far as they move before they may switch.
        reach = np.clip(speed * np.maximum(self._wait, 1), 1e-6, 10)[:, None]
        beyond = reach * np.linspace(0, 1.5, _BEYOND + 1)[1:]
        inside = (1 - np.cos(np.linspace(0, np.pi, _INSIDE + 1))) / 2
        return np.concatenate([-beyond[1, ::-1], inside, 1 + beyond[0]])

    def _drift_matrix(self, sample: Ints, edges: Floats) -> Floats:
        """Return one stratum's transitions before any switching, averaged over its devices.

        Each bin's centre moves, and is shared between the centres on either side. That keeps the
        mean exact, where sharing by overlap would drift towards the wider bins.
        """
        (targets, decay), drift = self._motion(sample), np.zeros((2 * N_BINS, 2 * N_BINS))
        centres, bins = (edges[1:] + edges[:-1]) / 2, np.arange(N_BINS)
        for mode, target in enumerate(targets):
            moved = target[:, None] + decay[:, None] * (centres - target[:, None])
            place = np.interp(moved, centres, bins)[..., None]
            states = slice(mode * N_BINS, (mode + 1) * N_BINS)
            drift[states, states] = np.maximum(1 - abs(place - bins), 0).mean(axis=0)
        return drift

    def _moves(self, command: float) -> tuple[Floats, Floats]:
        """Return the transitions of unlocked devices: those that keep their mode, and the rest."""
        chance = _FORCED + (_FREE & ((command < 0) == _ON)) * abs(command)
        switch = self._drift * chance
        return self._drift - switch, switch[..., _OTHER_MODE]

    def _move_layers(self, stay: Floats, switch: Floats) -> None:
        unlocked = self.layers[:, :1]
        if self.layers.shape[1] == 1:
            self.layers = unlocked @ (stay + switch)
            return
        layers = np.zeros_like(self.layers)
        layers[:, :-1] = self.layers[:, 1:] @ self._drift
        layers[:, :1] += unlocked @ stay
        switched = (unlocked @ switch)[:, 0]
        for mode, wait in enumerate(self._wait):
            layers[:, max(wait - 1, 0)] += switched * (mode == _ON)
        self.layers = layers

    def rated_by_part(self) -> Floats:
        """Return the rated MW of all devices, those forced to switch, and the free: (3, mode)."""
        parts = self.rated_mw @ (self.layers[:, :1] @ self._drift)[:, 0] @ _PARTS
        parts[:2] = self.rated_mw @ self.layers.sum(axis=1) @ _PARTS[:, :2]
        return parts.reshape(3, 2)

    def predict(self, command: float) -> None:
        """Move one step on, under `command`."""
        share, (stay, switch) = self.layers.sum(axis=1), self._moves(command)
        step = stay + switch
        if self.layers.shape[1] > 1:
            locked = (1 - self.layers[:, 0] / np.maximum(share, 1e-300)) * (share > 0)
            step = step + (self._drift - step) * locked[..., None]
        self._move_layers(stay, switch)
        # Each device moves by its own chance, which adds multinomial noise.
        per_device = _EYE / self.n_devices[:, None, None]
        spread = step.transpose(0, 2, 1) @ (self.covariance - per_device * share[:, None]) @ step
        self.covariance = spread + per_device * self.layers.sum(axis=1)[:, None]

    def on_shares(self) -> Floats:
        """Return the share of each stratum that is on."""
        return self.layers[..., N_BINS:].sum(axis=(1, 2))

    def expected_power(self) -> tuple[float, float]:
        """Return the mean and the variance of the power that the class draws now, in MW."""
        on = self.on_shares()
        # The constants are a floor, for the meter and for what averaging over devices gets wrong.
        of_on = self.covariance[:, N_BINS:, N_BINS:].sum(axis=(1, 2)) + 1e-4 / self.n_devices + 1e-6
        variance = self.rated_mw**2 @ of_on + self._rating_variance @ (on * (1 - on))
        return self.rated_mw @ on, variance

    def correct(self, surprise_mw: float, variance: float) -> None:
        """Take in the measured less the expected power of all classes, which has `variance`.

        The covariance between strata is dropped, which errs towards trusting the meter.
        """
        link = self.rated_mw[:, None] * self.covariance[..., N_BINS:].sum(axis=2)
        before = self.layers.sum(axis=1)
        after = np.maximum(before + link * (surprise_mw / variance), 0.0)
        after /= after.sum(axis=1, keepdims=True)
        waiting = self.layers[:, 1:] * (after / np.maximum(before, 1e-300))[:, None]
        unlocked = (after - waiting.sum(axis=1))[:, None].clip(0)
        self.layers = np.concatenate([unlocked, waiting], axis=1)
        self.covariance = self.covariance - link[..., None] * (link / variance)[:, None]
