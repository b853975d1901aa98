import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchep.simulation.tally import ErrorCount, Outcome, Tally

BITS = 2048
TRIALS = 2000  # the coverage that they measure has a standard error of 0.005


def coverage(errors, truth, *, per_frame=BITS, shared=1):
    rates = [ErrorCount().add(row, 0, shared).rate(len(row), shared, per_frame) for row in errors]
    return np.mean([rate.low <= truth <= rate.high for rate in rates])


def bursts(fer, frames):
    random = np.random.default_rng(0)
    return (random.random((TRIALS, frames)) < fer) * random.geometric(1 / 100, (TRIALS, frames))


@pytest.mark.parametrize("fer", [0.02, 0.1, 0.9])
def test_intervals_cover_a_bursty_error_rate_about_95_percent_of_the_time(fer):
    errors, truth = bursts(fer, 1000), fer * 100 / BITS
    assert 0.935 <= coverage(errors, truth) <= 0.98
    assert 0.935 <= coverage(errors > 0, fer, per_frame=1) <= 0.98
    # The usual binomial interval on bits fails here, so this test can tell the two apart.
    spread = 1.96 * np.sqrt(truth / (1000 * BITS))
    assert np.mean(np.abs(errors.mean(1) / BITS - truth) < spread) < 0.3


@pytest.mark.parametrize("fer", [0.0005, 0.004])
def test_intervals_err_on_the_safe_side_with_few_bursts(fer):
    assert coverage(bursts(fer, 1000), fer * 100 / BITS) >= 0.95


@pytest.mark.parametrize("frames", [2000, 1990])
def test_intervals_respect_shared_channels(frames):
    random = np.random.default_rng(0)
    fer_of_channel = random.beta(0.2, 1.8, (TRIALS, 100)).repeat(20, axis=1)[:, :frames]
    failed = random.random(fer_of_channel.shape) < fer_of_channel
    errors = failed * random.integers(100, 301, failed.shape)
    assert 0.935 <= coverage(errors, 0.1 * 200 / BITS, shared=20) <= 0.98
    assert 0.935 <= coverage(failed, 0.1, per_frame=1, shared=20) <= 0.98
    assert coverage(errors[:300], 0.1 * 200 / BITS) < 0.7  # as if frames were independent


@given(st.integers(1, 500), st.floats(0, 1))
def test_the_interval_of_independent_frames_is_clopper_pearson(frames, share):
    wrong = round(frames * share)
    rate = ErrorCount().add(np.arange(frames) < wrong, 0, 1).rate(frames, 1, 1)
    exact = stats.binomtest(wrong, frames).proportion_ci(method="exact")
    assert rate == pytest.approx((wrong / frames, exact.low, exact.high), abs=1e-9)


def test_no_errors_bound_the_rate_by_the_number_of_channels_not_of_bits():
    rate = ErrorCount().add(np.zeros(1000, int), 0, 10).rate(1000, 10, BITS)
    assert rate == pytest.approx((0, 0, 1 - 0.025 ** (1 / 100)))


@given(st.lists(st.integers(0, 8), min_size=1, max_size=40), st.integers(1, 12), st.integers(1, 12))
def test_counts_do_not_depend_on_how_frames_are_batched(errors, shared, batch):
    count = ErrorCount()
    for first in range(0, len(errors), batch):
        count = count.add(np.array(errors[first : first + batch]), first, shared)
    whole = len(errors) // shared * shared
    sums = [sum(errors[first : first + shared]) for first in range(0, whole, shared)]
    assert count == ErrorCount(
        total=sum(errors),
        squares=sum(each**2 for each in sums),
        largest=max(sums, default=0),
        hit=np.count_nonzero(sums),
        pending=sum(errors[whole:]),
    )
    rate = count.rate(len(errors), shared, 8)
    assert 0 <= rate.low <= rate.value <= rate.high <= 1
    assert rate.low < rate.high


def test_counters_stay_exact_past_any_machine_integer():
    errors = np.full((1000, 1), 2**31 - 1, np.int32)
    tally = Tally()
    for _ in range(3):
        tally = tally.add(Outcome(errors, errors, 0.0), 1000)
    (count,) = tally.rounds
    assert count.bits.total == count.passes == 3000 * (2**31 - 1)
    assert count.bits.squares == 3 * (1000 * (2**31 - 1)) ** 2 > 2**64
