"""The inlined functions, in units of the last place, against mpmath."""

import jax
import mpmath
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_array_equal

import symid.compiler  # noqa: F401  (turns on 64 bits)
from symid.native.kernel import NativeFunction

MOST_UNITS_IN_THE_LAST_PLACE = 3
RANDOM = np.random.default_rng(0)
SIGNS = RANDOM.choice([-1, 1], 600)
ANY_SIZE = 10 ** RANDOM.uniform(-300, 300, 600)
MODEST = np.concatenate([SIGNS * 10 ** RANDOM.uniform(-20, 1.7, 600), RANDOM.uniform(-2, 2, 600)])
EXPONENTS = np.concatenate([MODEST, RANDOM.uniform(-708, 709.78, 600), [709.782712893384, -708.39]])
ANGLES = np.concatenate(
    [MODEST, SIGNS * ANY_SIZE, RANDOM.uniform(-1e5, 1e5, 600), np.pi / 2 * RANDOM.integers(1, 6e4, 600)]
)
FUNCTIONS = {
    "exp": (mpmath.exp, np.exp, EXPONENTS),
    "expm1": (mpmath.expm1, np.expm1, EXPONENTS),
    "tanh": (mpmath.tanh, np.tanh, EXPONENTS),
    "logistic": (lambda x: 1 / (1 + mpmath.exp(-x)), lambda x: 1 / (1 + np.exp(-x)), EXPONENTS),
    "log": (mpmath.log, np.log, np.concatenate([ANY_SIZE, np.abs(1 + MODEST), [1.7e308, 2.3e-308]])),
    "log1p": (mpmath.log1p, np.log1p, np.concatenate([ANY_SIZE, MODEST[MODEST > -1], [-1 + 2e-16]])),
    "sin": (mpmath.sin, np.sin, ANGLES),
    "cos": (mpmath.cos, np.cos, ANGLES),
}


def natively(name, x):
    return NativeFunction.of(jax.jit(getattr(lax, name)).trace(x))(x)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_error_is_a_few_units_in_the_last_place(name):
    exact, _, x = FUNCTIONS[name]
    found = natively(name, x)
    with mpmath.workprec(120):
        errors = np.array(
            [float(abs(exact(mpmath.mpf(a)) - b) / np.spacing(abs(b))) for a, b in zip(x, found, strict=True)]
        )
    assert errors.max() <= MOST_UNITS_IN_THE_LAST_PLACE, x[errors.argmax()]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_zeros_infinities_and_nan_come_out_as_in_numpy(name):
    x = np.array([0.0, -0.0, np.inf, -np.inf, np.nan, *([-1.0, -2.0] if "log1" in name else [])])
    x = np.append(x, [1e3, -1e3, 1e308, -1e308] if name in ("exp", "expm1", "tanh", "logistic") else [])
    with np.errstate(all="ignore"):
        expected = FUNCTIONS[name][1](x)
    found = natively(name, x)
    assert_array_equal(found, expected)
    assert_array_equal(np.signbit(found[found == 0]), np.signbit(expected[found == 0]))
