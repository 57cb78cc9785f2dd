"""Output-error, ARMAX and Box-Jenkins equations, by minimising the errors of one-step prediction."""

import math

import numpy as np
from scipy.signal import lfilter

from symid.analysis.noise.autoregression import autoregression
from symid.arrays import Array
from symid.blackbox.polynomial.difference import delayed, radius, stabilised, start_up
from symid.blackbox.polynomial.lagged import LaggedRegression, OutputFit
from symid.blackbox.regression import solve
from symid.estimation.optimiser import least_squares

_PREFILTER_ROUNDS = 8


class Predictor:
    """The errors `D/(F C) (A y - B u - offset)`. F is A if the noise is added to the output, and 1 otherwise.

    The filter's initial state in each stretch of rows is unknown. It enters linearly, so it is projected out of the
    errors and of their Jacobian; the steps and the covariance are those of the problem that includes it.
    """

    def __init__(self, regression: LaggedRegression, on_output: bool, nc: int, nd: int) -> None:
        self.regression, self.on_output, self.nc, self.nd = regression, on_output, nc, nd
        self._longest = max(part.stop - part.start for part in regression.parts)
        self.states = max(on_output * regression.poles + nc, nd)

    def __call__(self, theta: Array) -> tuple[Array, Array] | None:
        regression, size = self.regression, self.regression.size
        f = regression.denominator(theta) if self.on_output else np.ones(1)
        c, d = np.append(1.0, theta[size : size + self.nc]), np.append(1.0, theta[size + self.nc :])
        # An integrator may come out just outside the unit circle.
        if not np.isfinite(theta).all() or radius(c) >= 1 or radius(f) > 1 + 3 / self._longest:
            return None
        both, residuals, jacobians = np.convolve(f, c), [], []
        for part in regression.parts:
            matrix = regression.matrix[part]
            equation = regression.target[part] - matrix @ theta[:size]
            basis, errors = start_up(both, d, len(matrix)), lfilter(d, both, equation)
            errors -= basis @ (basis.T @ errors)
            jacobian = np.column_stack(
                [
                    -lfilter(d, both, matrix, axis=0),
                    *_lags(-lfilter([1.0], c, errors), self.nc),
                    *_lags(lfilter([1.0], both, equation), self.nd),
                ]
            )
            for lag, column in enumerate(_lags(lfilter([1.0], f, errors), len(f) - 1)):
                jacobian[:, lag] -= column
            residuals.append(errors)
            jacobians.append(jacobian - basis @ (basis.T @ jacobian))
        return np.concatenate(residuals), np.vstack(jacobians)

    def descend(self, starts: list[Array], iterations: int) -> OutputFit | None:
        """The lowest point reached from any start."""
        regression = self.regression
        rounding = 1e-22 * float(regression.target @ regression.target)
        with np.errstate(all="ignore"):
            descents = [least_squares(self, x, noise=rounding, most_iterations=iterations) for x in starts]
        if (best := min(filter(None, descents), key=lambda it: it.point.cost, default=None)) is None:
            return None
        point, spent = best.point, sum(min(self.states, part.stop - part.start) for part in regression.parts)
        residuals = [point.residual[part] for part in regression.parts]
        return OutputFit(point.x, residuals, point.jacobian, spent, best.stop.converged)


def _lags(values: Array, count: int) -> list[Array]:
    return [delayed(values, lag + 1) for lag in range(count)]


def prediction_error(regression: LaggedRegression, structure: str, iterations: int = 300) -> OutputFit | None:
    """`structure` is "oe", "armax" or "bj". Several starts guard against the local minima of these errors."""
    nc, nd, order = regression.orders.nc, regression.orders.nd, regression.poles
    plain = regression.least_squares().theta
    plants = [_stable(regression, theta) for theta in (plain, regression.instrumental().theta)]
    plants.append(_prefiltered(regression, plants[0]))
    if structure == "armax":
        # C is 1 if the noise enters the equation, and A if it is added to the output.
        like_a = np.pad(plants[-1][:order] * 0.95 ** np.arange(1, order + 1), (0, nc))[:nc]
        starts = [np.append(theta, np.zeros(nc)) for theta in (plain, plants[1])]
        starts.append(np.append(plants[-1], stabilised(np.append(1.0, like_a))[1:]))
    else:
        starts = plants
    if structure == "bj":
        simulator = Predictor(regression, True, 0, 0)
        if simulated := simulator.descend(plants, 20):
            plants = [*plants[:2], simulated.theta]
        starts = []
        for theta in plants:
            if (both := simulator(theta)) is not None:
                d = autoregression([both[0][part] for part in regression.parts], nd)
                starts.append(np.concatenate([theta, np.zeros(nc), d[1:]]))
    predictor = Predictor(regression, structure != "armax", nc, nd)
    best = predictor.descend(starts, min(iterations, 25))
    return best if best is None or best.converged or iterations <= 25 else predictor.descend([best.theta], iterations)


def _stable(regression: LaggedRegression, theta: Array) -> Array:
    return np.append(stabilised(regression.denominator(theta))[1:], theta[regression.poles :])


def _prefiltered(regression: LaggedRegression, theta: Array) -> Array:
    """Steiglitz and McBride's iteration: filtering by 1/A turns the equation's error into that of the output."""
    for _ in range(_PREFILTER_ROUNDS):
        table = regression.filtered(regression.table, np.ones(1), regression.denominator(theta))
        if not math.isfinite(table.sum()):
            break
        theta = _stable(regression, solve(table[:, :-1], table[:, -1]))
    return theta
