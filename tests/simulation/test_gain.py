import math
from itertools import pairwise

import numpy as np
import pytest

from torchep.simulation import Results, gain_at_ber, load_results
from torchep.simulation.results import save_results
from torchep.simulation.tally import Outcome, Tally

BITS, BER, GAIN = 500, 0.02, 0.2


def sweep(seed, frames=(600, 600), shared=1):
    """A frame fails below a threshold of its channel's. Each dB leaves 1/e of the failures."""
    random = np.random.default_rng(seed)
    luck = random.exponential(size=max(frames) // shared + 1).repeat(shared)
    burst = random.integers(50, 151, len(luck))
    results = Results({"seed": seed, "frames_per_channel": shared, "message_length": BITS})
    for (label, gain), count in zip({"a": 0, "b": GAIN}.items(), frames, strict=True):
        results.receivers[label] = {}
        threshold = luck + random.normal(0, 0.1, len(luck)) - gain
        for ebn0_db in (1.0, 3.0):
            errors = ((threshold > ebn0_db) * burst)[:count, None]
            tally = Tally()
            for part in np.array_split(errors, 3):
                tally = tally.add(Outcome(part, np.ones_like(part), 1.0), shared)
            results.tallies[label, ebn0_db] = tally
    return results


def gain(results, other=None):
    return gain_at_ber(results.curve("a"), (other or results).curve("b"), BER)


@pytest.mark.parametrize(("frames", "shared"), [((600, 600), 1), ((2500, 1700), 3)])
def test_the_paired_interval_covers_the_true_gain_and_is_narrower(frames, shared):
    sweeps = [sweep(seed, frames, shared) for seed in range(200)]
    paired = [gain(each) for each in sweeps]
    apart = [gain(*pair) for pair in pairwise(sweeps[:40])]
    assert all(x.paired for x in paired)
    assert not any(x.paired for x in apart)
    # Three standard deviations below 95% of 200.
    assert sum(x.low <= GAIN <= x.high for x in paired) >= 181
    ours, theirs = (np.median([x.high - x.low for x in each]) for each in (paired, apart))
    assert ours < 0.6 * theirs
    assert ours / 2 == pytest.approx(1.96 * np.std([x.value for x in paired]), rel=0.25)


def test_a_receiver_gains_exactly_nothing_over_itself():
    curve = sweep(0).curve("a")
    assert gain_at_ber(curve, curve, BER) == (0, 0, 0, True)
    assert gain_at_ber(curve, curve, 0.5) is None


def test_few_errors_are_not_trusted_to_pair():
    found = [each for seed in range(20) if (each := gain(sweep(seed, (40, 40))))]
    assert found
    assert not any(each.paired for each in found)
    assert all(each.high - each.low > 1 or math.isinf(each.high) for each in found)


def test_groups_are_stored_and_a_point_that_began_without_them_stays_unpaired(tmp_path):
    results = sweep(1)
    save_results(results, tmp_path / "results.json")
    assert gain(load_results(tmp_path)) == gain(results)
    old = Tally(**vars(results.tallies["a", 1.0]) | {"groups": ()})
    results.tallies["a", 1.0] = old.add(Outcome(np.ones((1, 1), int), np.ones((1, 1), int), 0), 1)
    assert not gain(results).paired
