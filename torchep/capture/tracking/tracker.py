"""What is known of a recording's most recent rows, and the steps that improve it."""

from dataclasses import dataclass, replace

import numpy as np

from torchep.capture.fitting.model import Model, fit_model, slope_rows
from torchep.capture.fitting.regression import MOST_FITTED_ROWS, Orders
from torchep.capture.fitting.training import Limits, Training
from torchep.capture.frontend.baseband import DELAY, GAIN, PHASE, View
from torchep.capture.tracking.alphabet import Alphabet
from torchep.capture.tracking.motion import Motion, estimate_motion, still
from torchep.capture.tracking.offset import offset_error
from torchep.capture.tracking.passes import Loops, Pass, local_mean, run_pass

_LEARNABLE = 0.12  # the symbols' mean variance over the points' squared spacing
_ROWS_FOR_FINER = 1024
_OUTLIER = 25  # times the usual power of what a row leaves unexplained
_BY_ROW = "path", "means", "variances", "values", "information", "residue"
_GAIN_RANGE = 5.0  # nepers; silence would otherwise pull the gain down for ever
_STABLE_SHARE = 0.5  # of the information that known symbols give
_SHIFT = 0.02  # symbols, for the derivative in delay


@dataclass
class Tracker:
    """The rows `base`…`known` − 1: their path, their symbols, and the model that fits them.

    The symbols before `firm` are settled; each pass decides the others anew.
    """

    view: View
    alphabet: Alphabet
    limits: Limits
    follows: bool  # or the path stays as it is
    pilots: np.ndarray  # as the alphabet's points are
    path: np.ndarray  # [n, 3]
    means: np.ndarray
    variances: np.ndarray
    firm: int
    base: int = 0
    is_coded: bool = False

    def __post_init__(self) -> None:
        self.values, self.information = self.path.copy(), np.zeros_like(self.path)
        self.residue = np.zeros(len(self.path))
        self.motions: list[Motion] = [still(column) for column in self.path.T]
        self.model: Model
        self.fitted_until = 0
        self._moved_until = 0  # The path has changed since the symbols before this were settled.
        self.gains = self.path[0, GAIN] + np.array([-_GAIN_RANGE, _GAIN_RANGE])

    @property
    def known(self) -> int:
        return self.base + len(self.path)

    @property
    def loops(self) -> Loops:
        states, wander = (
            np.stack(each) for each in zip(*(m[2:4] for m in self.motions), strict=True)
        )
        return Loops(states, wander, self.gains)

    @property
    def slack(self) -> float:
        """By what factor the noise could grow before one symbol in a hundred is wrong."""
        return self.alphabet.clear_noise / self.model.output_noise

    @property
    def jitter(self) -> float:
        """What the errors of the smoothed phase add to the noise across a point, as a share."""
        motion = self.motions[PHASE]
        if self.alphabet.dimensions == 1 or not motion.wander.any():
            return 0.0
        # Smoothing halves the variance of a wandering level, and quarters that of a slope.
        variance = np.median(motion.variances[-1024:]) / (2 if motion.wander[0] else 4)
        return min(float(2 * variance / self.model.output_noise), 1)

    def columns(self, rows: np.ndarray) -> np.ndarray:
        """Real symbols are better seen in two real columns, whose noises may be correlated."""
        split = np.iscomplexobj(rows) and self.alphabet.dimensions == 1
        return np.hstack([rows.real, rows.imag]) if split else rows

    def run(self, first: int, stop: int, loops: Loops, view: View | None = None) -> Pass:
        """A pass over the symbols first…stop − 1, which changes nothing here."""
        # A pass that begins in the middle lacks the past that deciding anew would need.
        start, firm = (
            first - self.base,
            (self.firm if first == self.base else self.known) - self.base,
        )
        given = self.means[start:firm], self.variances[start:firm]
        return run_pass(
            view or self.view,
            self.model,
            self.alphabet,
            loops,
            first,
            stop,
            self.path[start:],
            given,
            self.pilots,
        )

    def adopt(self, found: Pass, stop: int) -> None:
        """Take the path, symbols and measurements of a pass, up to the symbol `stop`."""
        # The first rows of a pass lack their past.
        skipped = 0 if found.first == self.base else self.model.length + self.model.orders.whitening
        kept, end = found.first + skipped - self.base, stop - found.first
        for name in _BY_ROW:
            parts = getattr(self, name)[:kept], getattr(found, name)[skipped:end]
            setattr(self, name, np.concatenate(parts))
        self.information[len(self.path) - self.model.lead :] = 0

    def resume(self, found: Pass) -> None:
        """Take all of a pass, and go on from the states of its loops instead of smoothing."""
        count = found.first + len(found.path) - self.known
        self.adopt(found, self.known + count)
        self.motions = [
            motion._replace(state=state, variances=np.full(count, state[2]))
            for motion, state in zip(self.motions, found.states, strict=True)
        ]

    def measure(self, beyond: int = 0, closed: bool = True) -> Pass:
        """Measure every row against the present path and model, and go on for `beyond` more."""
        found = self.run(self.base, self.known + beyond, self.loops._replace(closed=closed))
        before = self.values[: max(self._moved_until - self.base, 0)]
        self.adopt(found, self.known)
        if len(before) and self.variances[: len(before)].any():
            # A score is scaled up for symbols that lean towards the path. Those that lean towards
            # an older one would overshoot, and more so each time: they keep their measurements.
            shares = self.alphabet.efficiency(local_mean(self.variances[: len(before)], 128))
            np.copyto(self.values[: len(before)], before, where=shares < _STABLE_SHARE)
        return found

    def settle(self, first: int, means: np.ndarray, variances: np.ndarray) -> None:
        """Put a receiver's symbols in the place of the equalizer's, from symbol `first` on."""
        start, count = first - self.base, min(len(means), self.known - first)
        self.means[start : start + count] = means[:count]
        self.variances[start : start + count] = variances[:count]
        self.firm, self._moved_until = first + count, min(self._moved_until, first)

    def forget(self, first: int) -> None:
        """Drop the rows before `first`."""
        start, self.base = max(first - self.base, 0), max(first, self.base)
        for name in _BY_ROW:
            setattr(self, name, getattr(self, name)[start:].copy())

    def smooth(self) -> float:
        """Make the path the likeliest for the measurements. Return the noise that this removes."""
        if not self.follows:
            return 0.0
        baseband, before = self.view.baseband, self.path
        free = baseband.is_complex, baseband.is_oversampled, True
        # What random symbols would tell of the clock. Constant ones and tones tell nothing.
        edges = np.sum(np.abs(self.model.responses[0, DELAY]) ** 2) * self.alphabet.dimensions
        least = (
            0,
            0.5 * edges * self.alphabet.efficiency_in_noise(self.model.output_noise)[DELAY],
            0,
        )
        self.motions = [
            estimate_motion(self.values[:, c], self.information[:, c], before[:, c], c, least[c])
            if free[c]
            else still(before[:, c])
            for c in (PHASE, DELAY, GAIN)
        ]
        self.path = np.stack([motion.levels for motion in self.motions], 1)
        self._moved_until = self.firm
        self.path[:, GAIN] = self.path[:, GAIN].clip(*self.gains)
        self.motions[GAIN].state[0] = self.path[-1, GAIN]
        return float(np.mean(np.sum(self.information * (self.path - before) ** 2, 1)))

    def doubt(self, first: int) -> float:
        """The mean variance of the symbols from `first` on, over the points' squared spacing."""
        variances = self.variances[max(first - self.base, 0) :]
        return float(variances.mean()) / self.alphabet.spacing**2 if len(variances) else 0.0

    def training(self, view: View, as_columns: bool = True) -> tuple[int, Training]:
        """The last rows as a fit takes them; and the first of those rows."""
        first = max(self.known - MOST_FITTED_ROWS, self.base)
        path, means, variances = (
            a[first - self.base :] for a in (self.path, self.means, self.variances)
        )
        times, extent = np.arange(first, self.known) + path[:, DELAY], view.extent
        usable = (times >= extent[0]) & (times <= extent[1])
        sure = local_mean(variances, 128) < _LEARNABLE * self.alphabet.spacing**2
        residue = self.residue[first - self.base :]
        outliers = residue > _OUTLIER * max(np.median(residue), 1)
        usable &= ~outliers | (outliers.mean() > 0.1)
        correlation = self.model.correlation if hasattr(self, "model") else np.ones(1)
        rows = self.columns(view.rows(first, path)) if as_columns else view.rows(first, path)
        return first, Training(
            rows, means, variances, usable & (sure | (variances == 0)), correlation
        )

    def refit(self) -> bool:
        """Fit the model to the present path and symbols, if they can show one."""
        for may_repeat in (True, True, False):
            found = self._fit(self.view)
            if found is None:
                return False
            self.model, self.fitted_until = found[0], self.known
            lacks_floor = self.model.needed_floor > 2 * self.model.floor
            if not (may_repeat and (self._correct_offset(*found[1:]) or lacks_floor)):
                break
        return True

    def refit_if_due(self, always: bool) -> float:
        """Fit again if the model is poor or stale. Return the share of noise thus removed."""
        before = self.model
        fresh = self.residue[max(self.fitted_until - self.base, 0) :]
        fresh, width = fresh[fresh > 0].clip(0, _OUTLIER), len(before.white.bias)
        is_stale = (
            abs(np.sum(fresh - 1)) * width > 0.02 * len(fresh) + 5 * (len(fresh) * width) ** 0.5
        )
        can_grow = min(len(self.path), MOST_FITTED_ROWS) > 1.5 * before.count
        if (
            not self.follows
            or not (always or is_stale or can_grow or before.rate)
            or not self.refit()
        ):
            return 0.0
        if before.count < _ROWS_FOR_FINER <= self.model.count:
            self.try_finer_rows()
        return abs(np.log(self.model.output_noise / before.output_noise)) + max(
            before.excess - self.model.excess, 0
        )

    def try_finer_rows(self) -> None:
        """Take more samples a symbol if they hold more, as they do of a pulse with sharp edges."""
        period, columns = self.view.baseband.period, len(self.model.white.bias) // self.view.step
        for step in sorted({min(int(period), 4), min(int(period), 8)}):
            if self.slack < 6 and step > self.view.step and 64 * step * columns <= self.model.count:
                found = self._fit(view := replace(self.view, step=step))
                if found is None or found[0].output_noise > 0.985 * self.model.output_noise:
                    return
                self.view, self.model = view, found[0]

    def _fit(self, view: View) -> tuple[Model, np.ndarray, np.ndarray] | None:
        first, data = self.training(view)
        oversampled, fitted = view.baseband.is_oversampled, hasattr(self, "model")
        if fitted:
            data = replace(data, floor=self.model.needed_floor * view.step / self.view.step)
        least = range(-1, 2) if oversampled and self.limits.longest > 2 else range(1)
        # Where no decision can go wrong, a longer channel only costs time.
        price = np.clip(1e-4 * (self.slack / 3) ** 2, 3e-4, 1e-2) if fitted else 1e-3
        start = self.model.orders if fitted else Orders(least, 0)
        orders = data.choose(start, self.limits, least, price)
        if orders is None:
            return None
        times = data.times(orders)
        if fitted and len(times) < min(self.model.count, len(data.rows) // 4):
            return None  # The symbols have become too doubtful, or too dull.
        count = len(data.rows) - times[-slope_rows(len(times), fitted and self.model.rate > 0)]
        count = min(count + orders.whitening, len(data.rows))
        path, shift = self.path[-count:], np.array([0, _SHIFT, 0])
        rows = view.rows(self.known - count, path)
        turned = self.columns(1j * rows) if view.baseband.is_complex else np.zeros_like(rows)
        later = self.columns(rows - view.rows(self.known - count, path + shift)) / _SHIFT
        model, errors, times = fit_model(
            data, orders, first, turned, later if oversampled else None
        )
        return model, errors, first + times

    def _correct_offset(self, errors: np.ndarray, times: np.ndarray) -> bool:
        """Whether the white `errors` of the rows `times` showed a DC offset, which is then gone."""
        view, first, white = self.view, max(int(times[-1]) - 4096, self.base), self.model.white
        if not view.baseband.sees_dc:
            return False
        waveform = view.rows_of_offset(first, self.path[first - self.base :])
        late = times >= first + self.model.orders.whitening
        constant = white.bias - white.taps[0].sum(0) * self.alphabet.mean / self.alphabet.scale
        change = offset_error(
            waveform if view.baseband.is_complex else waveform.real,
            view.baseband.antennas,
            lambda rows: white.filtered(self.columns(rows))[times[late] - first],
            errors[late],
            None if self.fitted_until > len(self.pilots) else constant,
        )
        if change is not None:
            offset = view.offset + (change.conj() if view.conjugate else change)
            self.view = replace(view, offset=offset)
        return change is not None
