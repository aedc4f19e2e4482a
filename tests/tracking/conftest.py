import numpy as np
import pytest

NOISE_W = 10**-11.5


class Radio:
    """A moving network in NumPy alone: paths, pilots and phase errors."""

    def __init__(self, drops=4, aps=8, users=4, turn=0.04, phase_deg=20, seed=0):
        self.rng = rng = np.random.default_rng(seed)
        size = 10 ** rng.uniform(-4.6, -3.8, (drops, aps, users, 1)) * np.array([1, 0.2, 0.1])
        sines, self.turn = np.sin(rng.uniform(-3, 3, (2, *size.shape)))
        steering = np.exp(1j * np.pi * sines[..., None] * np.arange(16)) / 4
        self.paths, self.turn = (
            (size * self.normal(size.shape))[..., None] * steering,
            turn * self.turn,
        )
        self.phases = np.exp(1j * np.radians(phase_deg) * rng.normal(size=(drops, aps, 1, 1)))
        self.variance, self.slot = NOISE_W, -1
        self.advance()

    def normal(self, shape):
        return (self.rng.normal(size=shape) + 1j * self.rng.normal(size=shape)) / 2**0.5

    def advance(self):
        self.slot += 1
        uplink = (self.paths * np.exp(1j * self.turn * self.slot)[..., None]).sum(3)
        self.estimate = (uplink + self.variance**0.5 * self.normal(uplink.shape)).astype("c8")
        self.h = uplink * self.phases

    def gains(self, w):
        exact = np.einsum("dlkn,dlin->dki", self.h.conj(), w)
        return exact + self.normal(exact.shape) * (NOISE_W / exact.shape[1]) ** 0.5

    def run(self, tracker, slots, report=lambda gains: gains, **keys):
        """Return the users' rates [slot, drop, user]."""
        found = []
        for _ in range(slots):
            self.advance()
            power = abs(np.einsum("dlkn,dlin->dki", self.h.conj(), tracker.w)) ** 2
            own = np.einsum("dkk->dk", power)
            found.append(np.log2(1 + own / (power.sum(-1) - own + NOISE_W)))
            tracker.step(self.estimate, report(self.gains(tracker.w)), **keys)
            keys = {}
        return np.array(found)


@pytest.fixture
def radio():
    return Radio
