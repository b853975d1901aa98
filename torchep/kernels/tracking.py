"""The sequential part of following a recording: interpolation, feedback equalizer and loops.

A path [n, 3] gives each row of samples its phase (radians), delay (symbols) and log gain.
"""

from typing import Any

import numpy as np

from torchep.kernels.runtime import kernel, uncounted

RESOLUTION = 256  # entries of the interpolator's table between two zero crossings
_NOISE_MEMORY, _PATTERN_MEMORY = 64, 16  # symbols
# Of a usual row's information on the delay. Less comes from the fit's errors, and is biased.
_FAINT_EDGE = 0.08
FASTEST_CLOCK = 0.03
FASTEST_GAIN = 0.02  # nepers a symbol


@uncounted
def _read_row(source: Any, table: Any, grid: Any, index: int, place: Any, out: Any) -> None:
    origin, period, scale, spin = grid[0], grid[1], grid[2], grid[3]
    antennas = source.shape[1]
    step, reach = len(out) // antennas, (len(table) - 2) // RESOLUTION * scale
    size, stride = np.exp(-place[2]) / scale, RESOLUTION / scale
    for i in range(step):
        part = (i - step // 2) / step
        time = origin + (index + place[1] + part) * period
        angle = -place[0] - part * spin
        turn = complex(size * np.cos(angle), size * np.sin(angle))
        first = max(int(np.ceil(time - reach)), 0)
        stop = min(int(np.floor(time + reach)) + 1, len(source))
        if scale == 1 and time == np.floor(time) and 0 <= time < len(source):
            first, stop = int(time), int(time) + 1
        for antenna in range(antennas):
            real = imag = 0.0
            for j in range(first, stop):
                position = abs(j - time) * stride
                entry = np.uint64(position)  # An unsigned index is not tested for wrapping.
                below, sample = table[entry], source[np.uint64(j), np.uint64(antenna)]
                weight = below + (position - entry) * (table[entry + np.uint64(1)] - below)
                real += weight * sample.real
                imag += weight * sample.imag
            out[i * antennas + antenna] = complex(real, imag) * turn


@kernel
def read_rows(source: Any, table: Any, grid: Any, first: int, path: Any, rows: Any) -> None:
    """Fill `rows` [n, step·A], of which row 0 is row `first` of the `grid`."""
    for n in range(len(rows)):
        _read_row(source, table, grid, first + n, path[n], rows[n])


@uncounted
def _soft_symbol(z: complex, points: Any, precision: float) -> tuple[complex, float]:
    nearest = np.inf
    for point in points:
        nearest = min(nearest, (z.real - point.real) ** 2 + (z.imag - point.imag) ** 2)
    total, mean, power = 0.0, 0j, 0.0
    for point in points:
        excess = ((z.real - point.real) ** 2 + (z.imag - point.imag) ** 2 - nearest) * precision
        if excess < 16:
            weight = np.exp(-excess)
            total += weight
            mean += weight * point
            power += weight * (point.real**2 + point.imag**2)
    mean *= 1 / total
    return mean, max(power / total - mean.real**2 - mean.imag**2, 0.0)


@uncounted
def _advance(state: Any, level_noise: float, slope_noise: float) -> None:
    """One row ahead. A state is the level, the slope, and their covariances 00, 01 and 11."""
    state[0] += state[1]
    state[2] += 2 * state[3] + state[4] + level_noise
    state[3] += state[4]
    state[4] += slope_noise


@uncounted
def _observe(state: Any, value: float, information: float) -> tuple[float, float]:
    weight = information / (1 + information * state[2])
    innovation = value - state[0]
    state[0] += state[2] * weight * innovation
    state[1] += state[3] * weight * innovation
    state[4] -= state[3] ** 2 * weight
    state[3] /= 1 + information * state[2]
    state[2] /= 1 + information * state[2]
    return innovation, weight


@uncounted
def _separate_delay(slopes: Any, overlaps: Any) -> None:
    """Take from the delay's slope [W] what phase or gain have lately been able to imitate.

    Symbols that form a tone show a delay only as a phase. Two loops would both claim to see it,
    and could drift far apart without leaving an error.
    """
    for p in (0, 2):
        shared = energy = 0.0
        for w in range(slopes.shape[1]):
            shared += slopes[p, w].real * slopes[1, w].real + slopes[p, w].imag * slopes[1, w].imag
            energy += slopes[p, w].real ** 2 + slopes[p, w].imag ** 2
        overlaps[p, 0] += (shared - overlaps[p, 0]) / _PATTERN_MEMORY
        overlaps[p, 1] += (energy - overlaps[p, 1]) / _PATTERN_MEMORY
        share = overlaps[p, 0] / (overlaps[p, 1] + 1e-300)
        for w in range(slopes.shape[1]):
            slopes[1, w] -= share * slopes[p, w]


@kernel
def follow(
    source: Any, table: Any, grid: Any, first: int, extent: Any,
    whitener: Any, bias: Any, responses: Any, forward: Any, ramp: Any,
    lead: int, early: int, split: bool, noise: Any, points: Any,
    states: Any, wander: Any, efficiency: Any, gains: Any, steer_from: int, given: int,
    path: Any, means: Any, variances: Any, left: Any, outputs: Any,
    references: Any, scores: Any, information: Any, inside: Any,
) -> None:  # fmt: skip
    """Equalize symbol by symbol, and measure how far each row lies from its path.

    The symbols before `given` and the path before `steer_from` are inputs; the rest are decided,
    and predicted by the Kalman `states`, the gain's within `gains` [2].
    Symbol k reaches the rows from k − `lead` on.
    A row is measured as soon as only its first `early` taps meet undecided symbols.
    `responses` [2, 3, L, W] are the white rows' derivatives in phase, delay and gain; the last are
    the taps. They and `forward` [2, D, W] vary as [0] + (ramp[0] + k·ramp[1])·[1].
    """
    order, width = len(whitener) - 1, len(bias)
    length, depth = responses.shape[2], forward.shape[1]
    output_noise, dimensions, spill, fill = noise[0], noise[1], noise[2], noise[3]
    rows = np.zeros((len(path), width), np.complex128)
    raw = np.zeros(width // 2 if split else width, np.complex128)
    now, weights = responses[0].copy(), forward[0].copy()
    slopes, overlaps = np.zeros((3, width), np.complex128), np.zeros((3, 2))
    faint_edge = 0.0
    for lag in range(length):
        for w in range(width):
            faint_edge += _FAINT_EDGE * (now[1, lag, w].real ** 2 + now[1, lag, w].imag ** 2)
    level, read, at, quadrature = 1.0, 0, steer_from - 1, 0j
    for k in range(len(means)):
        row = k - lead
        if k == 0 or (ramp[1] != 0 and k % 8 == 0):
            time, quadrature = ramp[0] + k * ramp[1], 0j
            for w in range(width):
                for d in range(depth):
                    weights[d, w] = forward[0, d, w] + time * forward[1, d, w]
                for lag in range(length):
                    for p in range(3):
                        now[p, lag, w] = responses[0, p, lag, w] + time * responses[1, p, lag, w]
                    if lag < depth:
                        quadrature += weights[lag, w] * now[0, lag, w]
        while read < row + depth:
            if read >= steer_from:
                for p in range(3):
                    path[read, p] = states[p, 0] + states[p, 1] * (read - at)
            _read_row(source, table, grid, first + read, path[read], raw)
            for w in range(len(raw)):
                rows[read, w] = raw[w].real if split else raw[w]
                if split:
                    rows[read, len(raw) + w] = raw[w].imag
            place = first + read + path[read, 1]
            inside[read] = read >= order and extent[0] + order <= place <= extent[1]
            for w in range(width):
                total = -bias[w]
                for p in range(min(order, read) + 1):
                    for v in range(width):
                        total += rows[read - p, v] * whitener[p, v, w]
                left[read, w] += total
            read += 1

        # The rows were read some symbols ago, and the loops have learnt since.
        cosine, sine = 1.0, 0.0
        for p in range(3):
            references[k, p] = path[k, p]
        if k >= steer_from:
            for p in (0, 2):
                references[k, p] = states[p, 0] + states[p, 1] * (k - at)
            turn = np.exp(complex(references[k, 2] - path[k, 2], references[k, 0] - path[k, 0]))
            cosine, sine = turn.real, turn.imag
        z = 0j
        for d in range(max(-row, 0), depth):
            reached, tap = np.uint64(row + d), np.uint64(d)
            if inside[reached]:
                for w in range(width):
                    z += weights[tap, w] * left[reached, w]
        unit = cosine + sine * quadrature
        outputs[k] = z * unit.conjugate() * (1 / max(unit.real**2 + unit.imag**2, 1e-2))
        if k >= given:
            precision = dimensions / (2 * output_noise * level)
            means[k], variances[k] = _soft_symbol(outputs[k], points, precision)
        along, across = means[k] * cosine, means[k] * sine
        for lag in range(max(-row, 0), length):
            reached, tap = np.uint64(row + lag), np.uint64(lag)
            for w in range(width):
                left[reached, w] -= along * now[2, tap, w] + across * now[0, tap, w]
        row += early
        if not 0 <= row < len(means) - lead:
            continue

        if k >= length - 1 and inside[row]:
            power = variances[row] * spill
            for w in range(width):
                power += left[row, w].real ** 2 + left[row, w].imag ** 2
            power /= width * fill
            level = max(level + (min(power, 8 * level) - level) / _NOISE_MEMORY, 0.25)
            scale = dimensions / max(level, power / 6)
            for w in range(width):
                by_phase = by_delay = by_gain = 0j
                for lag in range(early, length):
                    symbol, tap = means[np.uint64(k + early - lag)], np.uint64(lag)
                    by_phase += now[0, tap, w] * symbol
                    by_delay += now[1, tap, w] * symbol
                    by_gain += now[2, tap, w] * symbol
                slopes[0, w], slopes[1, w], slopes[2, w] = by_phase, by_delay, by_gain
            _separate_delay(slopes, overlaps)
            for p in range(3):
                score, energy = -variances[row] * spill if p == 2 else 0.0, 0.0
                for w in range(width):
                    slope = slopes[p, w]
                    score += slope.real * left[row, w].real + slope.imag * left[row, w].imag
                    energy += slope.real**2 + slope.imag**2
                if p != 1 or energy > faint_edge:
                    scores[row, p], information[row, p] = score * scale, energy * scale
        if row >= steer_from:
            at = row
            for p in range(3):
                _advance(states[p], wander[p, 0], wander[p, 1])
                worth = information[row, p] * efficiency[p]
                if worth > 1e-9:
                    value = references[row, p] + scores[row, p] / worth
                    _observe(states[p], value, min(worth, 1e6))
            states[1, 1] = min(max(states[1, 1], -FASTEST_CLOCK), FASTEST_CLOCK)
            states[2, 1] = min(max(states[2, 1], -FASTEST_GAIN), FASTEST_GAIN)
            states[2, 0] = min(max(states[2, 0], gains[0]), gains[1])


@kernel
def likelihoods(values: Any, information: Any, start: Any, wanders: Any, results: Any) -> None:
    """For each of `wanders` [H, 2], Σ log(innovation variance) and Σ innovation², normalised."""
    count = len(wanders)
    level, slope = np.full(count, start[0]), np.full(count, start[1])
    p00, p01, p11 = np.full(count, start[2]), np.full(count, start[3]), np.full(count, start[4])
    level_noise, slope_noise = wanders[:, 0].copy(), wanders[:, 1].copy()
    logs, product, squares = np.zeros(count), np.ones(count), np.zeros(count)
    for n in range(len(values)):
        value, worth = values[n], information[n]
        # `_advance` and `_observe` for all filters side by side, which vector instructions do.
        for h in range(count):
            spread = p00[h] + 2 * p01[h] + p11[h] + level_noise[h]
            shared, innovation = p01[h] + p11[h], value - level[h] - slope[h]
            growth = 1 + worth * spread
            kept = 1 / growth
            level[h] = value - innovation * kept
            slope[h] += shared * worth * kept * innovation
            p00[h], p01[h] = spread * kept, shared * kept
            p11[h] += slope_noise[h] - shared**2 * worth * kept
            product[h] *= growth
            squares[h] += innovation**2 * worth * kept
        if n % 16 == 15 or n == len(values) - 1:
            for h in range(count):
                logs[h], product[h] = logs[h] + np.log(product[h]), 1.0
    for h in range(count):
        results[h, 0], results[h, 1] = logs[h], squares[h]


@kernel
def smooth(
    values: Any, information: Any, state: Any, wander: Any, levels: Any, variances: Any
) -> None:
    """The two-sided estimate of the level, and its one-sided variance. `state` ends as the last."""
    kept = np.empty((len(values), 4))
    for n in range(len(values)):
        _advance(state, wander[0], wander[1])
        levels[n], kept[n, 0], kept[n, 1] = state[0], state[2], state[3]
        kept[n, 2], kept[n, 3] = _observe(state, values[n], information[n])
        variances[n] = state[2]
    # The disturbance smoother needs no inverse, so a slope may be certain.
    pull = slope_pull = 0.0
    for n in range(len(values) - 1, -1, -1):
        slope_pull += pull
        pull += kept[n, 3] * (kept[n, 2] - kept[n, 0] * pull - kept[n, 1] * slope_pull)
        levels[n] += kept[n, 0] * pull + kept[n, 1] * slope_pull


@kernel
def log_mixture(values: Any, points: Any, precision: float, results: Any) -> None:
    """log Σ exp(−precision·|value − point|²) for each of `values`."""
    for n in range(len(values)):
        z, nearest, total = values[n], np.inf, 0.0
        for point in points:
            nearest = min(nearest, (z.real - point.real) ** 2 + (z.imag - point.imag) ** 2)
        for point in points:
            distance = (z.real - point.real) ** 2 + (z.imag - point.imag) ** 2
            if (distance - nearest) * precision < 5:
                total += np.exp((nearest - distance) * precision)
        results[n] = np.log(total) - nearest * precision
