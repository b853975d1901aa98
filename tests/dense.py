"""A literal, dense float64 reading of the algorithm, which shares no code with the library."""

import numpy as np
from scipy.special import log_expit, logsumexp, softmax


def channel_matrix(h, symbols):
    """h is [L], or [N + L − 1, L] if it varies."""
    length = h.shape[-1]
    rows = np.broadcast_to(h, (symbols + length - 1, length))
    matrix = np.zeros((symbols + length - 1, symbols), h.dtype)
    for k in range(symbols):
        for lag in range(length):
            matrix[k + lag, k] = rows[k + lag, lag]
    return matrix


def extrinsic(y, matrix, noise_var, precision, shift, rows=None):
    """Each symbol's marginal with its own site removed, one solve a symbol.

    `rows(k)` picks the samples that symbol k may use; `noise_var` is a number or one a sample.
    """
    scale = np.broadcast_to(noise_var, y.shape) ** -0.5
    y, matrix = y * scale, matrix * scale[:, None]
    means, variances = [], []
    for k in range(matrix.shape[1]):
        used = slice(None) if rows is None else rows(k)
        others = np.arange(len(precision)) != k
        system = matrix[used].conj().T @ matrix[used] + np.diag(precision * others)
        balance = np.diag(system).real ** -0.5
        covariance = np.linalg.inv(system * np.outer(balance, balance)) * np.outer(balance, balance)
        means.append(covariance[k] @ (matrix[used].conj().T @ y[used] + shift * others))
        variances.append(covariance[k, k].real)
    return np.array(means), np.array(variances)


def window(before, after):
    return lambda k: slice(max(0, k - before), k + after + 1)


def labels(points):
    width = int(np.log2(len(points)))
    return np.array([[int(bit) for bit in f"{i:0{width}b}"] for i in range(len(points))])


def log_prior(points, llr):
    signs = 2 * labels(points) - 1
    return log_expit(llr.reshape(-1, 1, signs.shape[1]) * signs).sum(-1)


def log_likelihood(points, mean, var):
    spread = var if np.iscomplexobj(points) else 2 * var
    return -(np.abs(mean[:, None] - points) ** 2) / spread[:, None]


def moments(points, log_weights):
    weights = softmax(log_weights, axis=1)
    mean = weights @ points
    return mean, (weights * np.abs(points - mean[:, None]) ** 2).sum(1)


def demap(points, mean, var):
    scores = log_likelihood(points, mean, var)
    columns = [
        logsumexp(scores[:, bit == 1], axis=1) - logsumexp(scores[:, bit == 0], axis=1)
        for bit in labels(points).T
    ]
    return np.stack(columns, 1).ravel()


def one_round(
    y,
    matrix,
    noise_var,
    points,
    prior_llr,
    previous=None,
    *,
    inner_iterations=1,
    damping=0.1,
    variance_floor=1e-8,
    floor_mode="max",
    prior_variance_scale=1.0,
    negative_variance="revert",
    rows=None,
    serial=None,
):
    """Return the extrinsic mean, variance and LLRs. `serial` lists each sweep's symbol order."""
    prior = log_prior(points, prior_llr)
    floor = variance_floor * np.mean(np.abs(points) ** 2)

    def floored(var):
        return var + floor if floor_mode == "add" else np.maximum(var, floor)

    def match(mean, var):
        m, v = moments(points, prior + log_likelihood(points, mean, var))
        return 1 / floored(v) - 1 / var, m / floored(v) - mean / var

    def damped(mean, var):
        new_precision, new_shift = match(mean, var)
        new_precision = damping * new_precision + (1 - damping) * precision
        new_shift = damping * new_shift + (1 - damping) * shift
        valid = new_precision > 0
        return np.where(valid, new_precision, precision), np.where(valid, new_shift, shift)

    mean, var = moments(points, prior)
    precision = 1 / floored(prior_variance_scale * var)
    shift = mean * precision
    if previous is not None:
        new_precision, new_shift = match(*previous)
        site_var, site_mean = 1 / new_precision, new_shift / new_precision
        if negative_variance == "negate":
            site_mean = site_mean * np.sign(site_var)
        if negative_variance != "revert":
            site_var = np.abs(site_var)
        shift = np.where(site_var > 0, site_mean / site_var, shift)
        precision = np.where(site_var > 0, 1 / site_var, precision)

    mean, var = extrinsic(y, matrix, noise_var, precision, shift, rows)
    for order in serial or ():
        for k in order:
            now = extrinsic(y, matrix, noise_var, precision, shift)
            mean[k], var[k] = now[0][k], now[1][k]
            precision[k], shift[k] = (x[k] for x in damped(mean, var))
    for _ in range(0 if serial else inner_iterations):
        precision, shift = damped(mean, var)
        mean, var = extrinsic(y, matrix, noise_var, precision, shift, rows)
    return mean, var, demap(points, mean, var)


def sum_product(parity_check, llr, iterations):
    """The extrinsic LLRs after flooding with the tanh rule."""
    edges = parity_check.astype(bool)
    messages = np.zeros(edges.shape)
    for _ in range(iterations):
        halves = np.where(
            edges, np.tanh(-np.clip(llr + messages.sum(0) - messages, -20, 20) / 2), 1
        )
        for check, variable in zip(*np.nonzero(edges), strict=True):
            product = np.delete(halves[check], variable).prod()
            messages[check, variable] = -2 * np.arctanh(np.clip(product, -np.tanh(10), np.tanh(10)))
    return messages.sum(0)


def error(got, expected):
    """The largest |got − expected| / (1 + |expected|)."""
    got, expected = np.asarray(got), np.asarray(expected)
    assert got.shape == expected.shape
    return np.max(np.abs(got - expected) / (1 + np.abs(expected)))


def ratio_error(got, expected):
    return np.max(np.abs(np.asarray(got) / np.asarray(expected) - 1))


def noise(generator, shape, is_complex=True):
    """Unit-variance Gaussian values."""
    values = generator.standard_normal(shape)
    return (values + 1j * generator.standard_normal(shape)) / np.sqrt(2) if is_complex else values
