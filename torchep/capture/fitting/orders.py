"""How long the channel and the whitening filter are."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from torchep.capture.acquisition.synchronization import evidence
from torchep.capture.channel import Rows
from torchep.capture.fitting.regression import Orders, Regression

LONGEST_CHOSEN_CHANNEL = 256
_WHITENING_ORDERS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_MOST_WHITENING_TERMS = 64
_CLEAR_PATH = 10  # nats
# A longer model must be better by this much a pilot, 0.01 dB, to be worth the receiver's time.
_NEGLIGIBLE = 0.0023


class Choice(NamedTuple):
    whitened: Orders
    plain_lags: range
    evidence: float
    """How much better the samples are predicted with the pilots than without, in nats."""


def largest_orders(
    samples: np.ndarray,
    pilots: np.ndarray,
    rows: Rows,
    count: int,
    length: int | None,
    whitening: int | None,
) -> Orders:
    """The largest model worth trying on `count` rows, placed to cover the visible paths."""
    step = rows.samples_per_symbol
    whitening, room = room_for_lags(count, step * (1 + rows.split), length, whitening)
    span = min(room, 2 * length - 1 if length else min(count // 4, LONGEST_CHOSEN_CHANNEL))
    span = distinct_lags(pilots, span, length or 4)

    template = pilots.conj() if rows.conjugate else pilots
    reach = span // 2
    paths = evidence(samples, template, step, rows.start - reach * step, rows.start + span * step)
    clear = np.flatnonzero(paths.reshape(-1, step).max(1) > _CLEAR_PATH) - reach
    first, last = clear.min(initial=0), clear.max(initial=0)
    # Responses rise faster than they decay, so most of the slack goes after the last path.
    start = int(first - max(span - 1 - last + first, 0) // 3)
    return Orders(range(start, start + span), whitening)


def most_whitening(count: int, width: int) -> int:
    """The highest whitening order worth trying on `count` rows of `width` columns."""
    return min(min(_MOST_WHITENING_TERMS, count // 8) // width, _WHITENING_ORDERS[-1])


def room_for_lags(
    count: int, width: int, length: int | None, whitening: int | None
) -> tuple[int, int]:
    """The highest whitening order for `count` rows of pilots, and the lags that it leaves."""
    whitening = most_whitening(count, width) if whitening is None else whitening
    # Each lag costs a term and a row, and the errors' covariance needs rows to spare.
    room = (count - whitening * (width + 1) - 2 * width - 8) // 2
    if room < (length or 2):
        needed = count + 2 * ((length or 2) - room)
        raise ValueError(
            f"this model needs at least {needed:,} pilots in the recording, got {count:,}"
        )
    return whitening, room


def distinct_lags(pilots: np.ndarray, most: int, least: int) -> int:
    """The number of shifts of the pilots, from `least` to `most`, that a fit can tell apart."""
    centred = pilots - pilots.mean()
    shifts = toeplitz(centred[most - 1 :], centred[most - 1 :: -1])
    gram = shifts.conj().T @ shifts / (len(shifts) * np.var(pilots))
    novelty = np.linalg.cholesky(gram + 1e-9 * np.eye(most)).diagonal().real ** 2
    distinct = int(np.append(novelty < 0.01, True).argmax())
    if distinct < min(most, least):
        raise ValueError(
            f"pilots must not repeat within the channel's length, but {distinct} of them "
            "predict the next"
        )
    return distinct


def best_orders(
    search: Regression, length: int | None, whitening: int | None, price: float = 0.0
) -> tuple[float, Orders]:
    """The lowest cost and the orders that come near it, keeping those that the user fixed.

    Each lag must also earn a `price`, in nats a row.
    """
    orders = _whitening_orders(search, whitening)
    found = [search.best_lags(order, length, price) for order in orders]
    lowest = min(cost for cost, _ in found)
    enough = lowest + max(_NEGLIGIBLE, 10 * price) * search.count
    index = next(i for i, (cost, _) in enumerate(found) if cost <= enough)
    return lowest, Orders(found[index][1], orders[index])


def choose_orders(search: Regression, length: int | None, whitening: int | None) -> Choice:
    """The best orders with and without whitening, and the evidence that the pilots are there."""
    lowest, orders = best_orders(search, length, whitening)
    blind = min(search.costs(range(0), order)[0] for order in _whitening_orders(search, whitening))
    return Choice(orders, search.best_lags(0, length)[1], float(blind - lowest))


def _whitening_orders(search: Regression, fixed: int | None) -> list[int]:
    orders = [order for order in _WHITENING_ORDERS if order <= search.largest.whitening]
    return orders if fixed is None else [fixed]
