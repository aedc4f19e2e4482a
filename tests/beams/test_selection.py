import numpy as np
import pytest
import torch

from unfolded_ucf import precode, select_beams
from unfolded_ucf.beams.beamspace import Codebook
from unfolded_ucf.beams.selection import BeamRule, choose_beams


def one_ap(h, served, chains, rule):
    """The rule as prose has it, for one AP."""
    power, beams = abs(h) ** 2, range(h.shape[1])
    best = {k: power[k].argmax() for k in served}
    own = {k: beam for k, beam in best.items() if list(best.values()).count(beam) == 1}
    ridge = 1e-3 * power[served].max(1).min() * np.eye(len(served))

    def trace(beam):
        a = h[served][:, [*own.values(), beam]]
        return np.trace(np.linalg.inv(a @ a.conj().T + ridge)).real

    while waiting := [k for k in served if k not in own]:
        beam = min((n for n in beams if n not in own.values()), key=trace)
        own[max(waiting, key=lambda k: (power[k, beam] / power[k].max(), power[k].max()))] = beam
    leak = np.delete(power, served, 0).max(0, initial=0)
    for k in sorted(own, key=lambda k: -power[k, own[k]]) if rule.inter_cluster else ():
        passing = [n for n in beams if leak[n] <= rule.gamma * power[k, n]]
        free = [n for n in passing if n not in own.values()]
        if own[k] not in passing and free:
            own[k] = max(free, key=lambda n: power[k, n])
    spare = [n for n in np.argsort(-power.sum(0)) if n not in own.values()]
    return {*own.values(), *(spare[: chains - len(own)] if rule.spare == "fill" else ())}


@pytest.mark.parametrize("spare", ["idle", "fill"])
@pytest.mark.parametrize("keys", [{"inter_cluster": False}, {}, {"gamma": 0.2}, {"gamma": 5}])
def test_batched_selection_equals_a_plain_loop(spare, keys):
    rng, rule = np.random.default_rng(0), BeamRule(spare=spare, **keys)
    h = rng.normal(size=(150, 6, 10)) + 1j * rng.normal(size=(150, 6, 10))
    h[:, :, :2] *= 5  # everyone wants the same two beams
    h *= 10 ** rng.uniform(-0.7, 0.7, (150, 6, 1))
    serving = rng.random((150, 6)).argsort(1) < rng.integers(1, 6, (150, 1))
    chosen = choose_beams(torch.tensor(h), torch.tensor(serving), 5, rule).numpy()
    for ap in range(150):
        expected = one_ap(h[ap], np.flatnonzero(serving[ap]), 5, rule)
        assert sorted(chosen[ap][chosen[ap] >= 0]) == sorted(expected)


def test_a_user_leaves_a_beam_that_hits_another_cluster_only_if_another_passes():
    h = torch.tensor([[[3.0, 2, 1], [4, 3, 0]], [[3, 2, 1], [4, 3, 2]]]) + 0j
    serving = torch.tensor([[True, False]] * 2)
    assert choose_beams(h, serving, 1, BeamRule()).tolist() == [[2], [0]]
    assert choose_beams(h, serving, 1, BeamRule(gamma=2)).tolist() == [[0], [0]]


def test_a_plane_wave_lands_on_its_beam():
    wave = np.exp(-2j * np.pi * (5 - 7.5) / 16 * np.arange(16))
    assert select_beams(wave[None, None], rf_chains=1).beams.tolist() == [[5]]
    down, across = np.exp(-2j * np.pi * 0.25 * np.arange(2)), np.exp(2j * np.pi * np.arange(4) / 8)
    planar = np.outer(down, across).reshape(1, 1, 8)
    result = precode(planar, rf_chains=1, noise_dbm=30, method="mrt", rows=2, columns=4)
    assert result.beams.tolist() == [[5]]
    assert result.rates[0] == pytest.approx(np.log2(9))  # one beam holds all of ‖h‖² = 8


def test_the_codebook_is_unitary_and_digital_takes_all_of_it():
    book = Codebook(3, 4).matrix(torch.zeros(1, dtype=torch.complex128))
    torch.testing.assert_close(book @ book.mH, torch.eye(12, dtype=torch.complex128))
    chosen = select_beams(np.ones((1, 1, 12)), rf_chains=2, beams={"digital": True})
    assert chosen.beams.tolist() == [list(range(12))]
