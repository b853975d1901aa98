"""The updates of layered sum-product decoding, on likelihood ratios P(1)/P(0).

A variable holds its posterior. An edge holds the inverse of what its check last contributed to it.
"""

import math
from typing import Any

import numpy as np

from torchep.kernels.lanes import exp, gather, maximum, minimum, scatter, where, zeros
from torchep.kernels.nodes import answer_six, limited, update_check
from torchep.kernels.runtime import inline, uncounted

# With these limits on LLRs, a posterior less one message fits in float32 at any degree.
CHANNEL_LIMIT, POSTERIOR_LIMIT = 40.0, 60.0
HIGHEST, LOWEST = math.exp(POSTERIOR_LIMIT), math.exp(-POSTERIOR_LIMIT)


@inline
def limited_channel(llr: Any) -> Any:
    return minimum(maximum(llr, -CHANNEL_LIMIT), CHANNEL_LIMIT)


@inline
def first_posterior(llr: Any) -> Any:
    return exp(limited_channel(llr))


@inline
def allocate_work(degree: int, like: Any) -> tuple[Any, Any, Any]:
    """Room for a check's inputs, its outputs, and its partial parities."""
    return zeros((degree,), like), zeros((degree,), like), zeros((degree, 2), like)


@uncounted
def _withdraw(variables: Any, posteriors: Any, inverses: Any, edge: int, fresh: Any) -> Any:
    """The posterior without this edge's message. Lanes in `fresh` have none yet."""
    posterior = gather(posteriors, variables, edge)
    return where(fresh, posterior, posterior * inverses[np.uint64(edge)])


@uncounted
def _deposit(
    variables: Any, posteriors: Any, inverses: Any, edge: int, rest: Any, message: Any
) -> None:
    posterior = minimum(maximum(rest * message, LOWEST), HIGHEST)
    scatter(posteriors, variables, edge, posterior)
    inverses[np.uint64(edge)] = rest / posterior


@uncounted
def _visit_six(variables: Any, posteriors: Any, inverses: Any, first: int, fresh: Any) -> None:
    """The commonest check, which stays in registers."""
    a = _withdraw(variables, posteriors, inverses, first, fresh)
    b = _withdraw(variables, posteriors, inverses, first + 1, fresh)
    c = _withdraw(variables, posteriors, inverses, first + 2, fresh)
    d = _withdraw(variables, posteriors, inverses, first + 3, fresh)
    e = _withdraw(variables, posteriors, inverses, first + 4, fresh)
    f = _withdraw(variables, posteriors, inverses, first + 5, fresh)
    answers = answer_six(limited(a), limited(b), limited(c), limited(d), limited(e), limited(f))
    _deposit(variables, posteriors, inverses, first, a, answers[0])
    _deposit(variables, posteriors, inverses, first + 1, b, answers[1])
    _deposit(variables, posteriors, inverses, first + 2, c, answers[2])
    _deposit(variables, posteriors, inverses, first + 3, d, answers[3])
    _deposit(variables, posteriors, inverses, first + 4, e, answers[4])
    _deposit(variables, posteriors, inverses, first + 5, f, answers[5])


@uncounted
def visit(
    variables: Any, posteriors: Any, inverses: Any, first: int, degree: int, fresh: Any, work: Any
) -> None:
    """Update one check and its variables. Its inputs stay in work[0]."""
    rests, messages, before = work
    for i in range(degree):
        rest = rests[i] = _withdraw(variables, posteriors, inverses, first + i, fresh)
        messages[i] = limited(rest)
    update_check(messages, 0, degree, before)
    for i in range(degree):
        _deposit(variables, posteriors, inverses, first + i, rests[i], messages[i])


@uncounted
def sweep(
    starts: Any, variables: Any, posteriors: Any, inverses: Any, fresh: Any, work: Any
) -> None:
    """One iteration: every check in turn."""
    for check in range(len(starts) - 1):
        first, degree = starts[check], starts[check + 1] - starts[check]
        if degree == 6:
            _visit_six(variables, posteriors, inverses, first, fresh)
        else:
            visit(variables, posteriors, inverses, first, degree, fresh, work)
