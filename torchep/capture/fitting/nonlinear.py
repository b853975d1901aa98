"""Second- and third-order terms of the channel, chosen from the data and then cancelled."""

from itertools import combinations_with_replacement as choices

import numpy as np

from torchep.capture.channel import window
from torchep.capture.fitting.model import Model, White, whiten
from torchep.capture.fitting.regression import MOST_FITTED_ROWS
from torchep.capture.fitting.training import Training

_PAIR_REACH, _TRIPLE_REACH = 4, 2  # symbols on either side of the strongest tap


def _candidates(is_complex: bool, antipodal: bool) -> list[tuple[tuple[int, ...], bool]]:
    """The lags of each product, and whether its last factor is conjugated."""
    wide, near = (range(-reach, reach + 1) for reach in (_PAIR_REACH, _TRIPLE_REACH))
    if not is_complex:
        terms = [(lags, False) for lags in (*choices(wide, 2), *choices(near, 3))]
        return [term for term in terms if not antipodal or len(set(term[0])) == len(term[0])]
    terms = [(lags, False) for lags in choices(near, 2)]
    terms += [((one, other), True) for one in near for other in near]
    return terms + [((*pair, last), True) for pair in choices(near, 2) for last in near]


def _products(
    data: Training, terms: list[tuple[tuple[int, ...], bool]], times: np.ndarray
) -> np.ndarray:
    """The products' posterior means [times, terms], to first order in the variances."""
    reach, count = _PAIR_REACH, len(data.means)
    means, variances = (
        window(each, -reach, count + reach) for each in (data.means, data.variances)
    )
    is_real, columns = np.isrealobj(means), []
    shifted = {lag: means[times + reach - lag] for lag in range(-reach, reach + 1)}
    for lags, conjugate in terms:
        factors = [shifted[lag] for lag in lags]
        factors[-1] = factors[-1].conj() if conjugate else factors[-1]
        column = np.prod(factors, 0)
        for one, other in choices(range(len(lags)), 2):
            pairs_up = is_real or (conjugate and other == len(lags) - 1)
            if one < other and lags[one] == lags[other] and pairs_up:
                rest = [each for index, each in enumerate(factors) if index not in (one, other)]
                column = column + variances[times + reach - lags[one]] * np.prod(rest, 0)
        columns.append(column)
    return np.stack(columns, 1)


def fit_distortion(data: Training, model: Model) -> tuple[White, np.ndarray] | None:
    """The white channel beside its non-linear terms, and what they add to each row [N, W].

    None if no product of symbols explains more of the rows than chance would.
    """
    orders, times = model.orders, data.times(model.orders)[-MOST_FITTED_ROWS:]
    linear = data.regression(orders, times)
    fit, errors = linear.fit(orders)
    antipodal = (
        np.ptp(np.abs(data.means[data.variances < 1e-4]), 0) < 0.05
        if (data.variances < 1e-4).any()
        else False
    )
    terms = _candidates(np.iscomplexobj(data.means), bool(antipodal))
    # Only what no linear term can stand for is cancelled; wrong decisions then cost least.
    plain = np.hstack([np.ones((len(times), 1)), linear.symbols])
    products = _products(data, terms, times)
    parts = np.linalg.lstsq(plain, products)[0]
    products -= plain @ parts
    kept = _select(products, errors @ fit.whitener)
    if not kept:
        return None
    ramp = (
        (times - times.mean())[:, None] * model.rate * linear.symbols
        if model.rate
        else plain[:, :0]
    )
    fit, _ = data.regression(orders, times, np.hstack([ramp, products[:, kept]])).fit(orders)
    slopes, weights = np.split(fit.extra, [ramp.shape[1]])
    white = whiten(fit, len(times), slopes if model.rate else None)

    every, lags = np.arange(len(data.means)), np.array(orders.lags)
    symbols = window(data.means, -lags[-1], len(every) - lags[0])[every[:, None] + lags[-1] - lags]
    products = _products(data, [terms[index] for index in kept], every)
    products -= parts[0, kept] + symbols @ parts[1:, kept]
    return white, products @ (weights @ white.whitener[0])


def _select(terms: np.ndarray, errors: np.ndarray) -> list[int]:
    """Add the term that explains most of the white `errors`, while that is beyond chance."""
    gram, cross = terms.conj().T @ terms, terms.conj().T @ errors
    width, kept = errors.shape[1], list[int]()
    chance = (width + 2 * width**0.5 + 4) * (1 if np.iscomplexobj(errors) else 1.5)
    while len(kept) < len(terms) // 16:
        energies = gram.diagonal().real
        gains = np.sum(np.abs(cross) ** 2, 1) / energies.clip(1e-9) * (energies > 0.02 * len(terms))
        best = int(gains.argmax())
        if gains[best] < chance * (1 if kept else 2.5):
            break
        kept.append(best)
        shares = gram[:, [best]] / gram[best, best]
        gram, cross = gram - shares * gram[best], cross - shares * cross[best]
    return kept
