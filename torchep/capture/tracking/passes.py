"""One run of the feedback equalizer along some rows, with the loops closed beyond a given path."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from torchep.capture.fitting.model import Model
from torchep.capture.frontend.baseband import DELAY, GAIN, View
from torchep.capture.tracking.alphabet import Alphabet
from torchep.kernels import tracking


class Loops(NamedTuple):
    """The Kalman filters of phase, delay and gain at the last row of a path."""

    states: np.ndarray  # [3, 5]
    wander: np.ndarray  # [3, 2]
    gains: np.ndarray  # [2]: the lowest and the highest
    closed: bool = True  # or they only extrapolate
    hasty: bool = False  # they do not wait for the symbols behind faint precursors


class Pass(NamedTuple):
    """Index 0 of each array is row and symbol `first`."""

    first: int
    path: np.ndarray  # [n, 3]
    means: np.ndarray
    variances: np.ndarray
    outputs: np.ndarray  # the equalizer's
    left: np.ndarray  # [n, W]: the white rows, less what the means explain
    inside: np.ndarray  # the row lies in the recording
    is_data: np.ndarray  # it does, and its symbol is no pilot
    values: np.ndarray  # [n, 3]: the path as each row alone measures it
    information: np.ndarray  # [n, 3]: the inverse variances of those values
    residue: np.ndarray  # the mean power left in a row's columns, or 0 if it was not measured
    states: np.ndarray  # [3, 5]: of the loops, at the end


def local_mean(values: np.ndarray, size: int) -> np.ndarray:
    """The mean of so many `values` around each."""
    return uniform_filter1d(values, size, axis=0, mode="reflect")


def run_pass(
    view: View,
    model: Model,
    alphabet: Alphabet,
    loops: Loops,
    first: int,
    stop: int,
    path: np.ndarray,
    given: tuple[np.ndarray, np.ndarray],
    pilots: np.ndarray,
) -> Pass:
    """Cover the symbols first…stop − 1, which begin with a known `path` and `given` moments."""
    count, known, fixed = stop - first, len(path), len(given[0])
    total = count + model.length + model.forward.shape[1]
    ahead = loops.states[DELAY, 0] + loops.states[DELAY, 1] * (total - known)
    latest = first + total + max(path[-1, DELAY], ahead) + 0.02 * (total - known) + 2
    reading = view.reading(first + path[:, DELAY].min() - 1, latest)

    path = np.pad(path, [(0, total - known), (0, 0)])
    means, variances = np.zeros(total, complex), np.zeros(total)
    means[:fixed], variances[:fixed] = given
    pilots = pilots[first : first + total]
    means[: len(pilots)], fixed = pilots, max(fixed, len(pilots))
    left, outputs = np.zeros((total, len(model.white.bias)), complex), np.zeros(total, complex)
    references, scores, information = np.zeros((3, total, 3))
    inside, states = np.zeros(total, bool), loops.states.copy()
    efficiency = alphabet.efficiency_in_noise(model.output_noise) * loops.closed
    efficiency *= loops.states[:, 2] > 0
    white = (np.ascontiguousarray(each, complex) for each in model.white[:2])
    tracking.follow(
        *reading, first, view.extent,
        *white, model.responses.astype(complex), model.forward.astype(complex),
        np.array([(first - model.centre) * model.rate, model.rate]), model.lead,
        model.faint_lead * loops.hasty,
        view.baseband.is_complex and alphabet.dimensions == 1,
        np.array([model.output_noise, alphabet.dimensions, model.spill, model.fill()]),
        alphabet.points.astype(complex), states, loops.wander, efficiency, loops.gains,
        known, fixed,
        path, means[: count + model.lead], variances, left, outputs, references, scores,
        information, inside,
    )  # fmt: skip

    residue = np.sum(np.abs(left[:count]) ** 2, 1) + variances[:count] * model.spill
    residue *= (information[:count, GAIN] > 0) / (left.shape[1] * model.fill())
    # Soft symbols lean towards the path that they were decided on, and so show less of its error.
    doubt = local_mean(variances[:count] * inside[:count], 128)
    doubt[local_mean(variances[:count], 2 * model.length + 1) < 1e-9] = 0
    information = information[:count] * alphabet.efficiency(doubt)
    values = references[:count] + scores[:count] / np.where(information > 1e-9, information, np.inf)
    means, variances, outputs, left = (
        np.ascontiguousarray(each[:count].real if alphabet.dimensions == 1 else each[:count])
        for each in (means, variances, outputs, left)
    )
    inside = inside[:count]
    is_data = inside & (np.arange(count) >= len(pilots))
    return Pass(
        first, path[:count], means, variances, outputs, left, inside, is_data, values, information,
        residue, states,
    )  # fmt: skip
