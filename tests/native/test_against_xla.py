"""The native back end against XLA, on random shapes and awkward values. `SYMID_TEST_SEEDS=0:200` is a long version."""

import math
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import symid.compiler  # noqa: F401  (turns on 64 bits)
from symid.native.kernel import NativeFunction

SEEDS = range(*map(int, os.environ.get("SYMID_TEST_SEEDS", "0:2").split(":")))
# On both sides of the sizes at which an array leaves the registers, and at which a loop gets a last, narrower chunk.
LENGTHS = [1, 2, 3, 4, 5, 7, 8, 9, 16, 17, 33, 70]
AWKWARD = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3.5, np.inf, -np.inf, np.nan, 1e-300, 1e300, -1e300, 709.7, -745.0, 2.0**62]


def assert_as_on_xla(function, *arguments, tolerance=1e-12):
    traced = jax.jit(function).trace(*arguments)
    before = [np.array(it) for it in arguments]
    found, expected = NativeFunction.of(traced)(*arguments), traced.lower().compile()(*arguments)
    for ours, theirs in zip(jax.tree.leaves(found), map(np.asarray, jax.tree.leaves(expected)), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        if ours.dtype.kind == "f":
            room = tolerance if ours.dtype == np.float64 else 2e-5
            assert_allclose(ours, theirs, rtol=room, atol=room)
        else:
            assert_array_equal(ours, theirs)
    for given, original in zip(arguments, before, strict=True):
        assert_array_equal(given, original)


class Draw:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def pick(self, choices):
        return choices[self.random.integers(len(choices))]

    def shape(self, rank=None):
        shape = [self.pick(LENGTHS) for _ in range(self.random.integers(1, 4) if rank is None else rank)]
        return tuple(shape) if math.prod(shape) < 3000 else self.shape(rank)

    def floats(self, shape, awkward=0.0, dtype=float):
        values = self.random.normal(size=shape) * 2
        with np.errstate(over="ignore"):
            return np.where(self.random.random(shape) < awkward, self.random.choice(AWKWARD, shape), values).astype(
                dtype
            )

    def integers(self, shape, dtype=np.int64, reach=70):
        limits = np.iinfo(dtype)
        odd = self.random.choice(np.array([limits.min, limits.max, 0, 1], dtype), shape)
        plain = self.random.integers(max(limits.min, -reach), reach + 1, shape).astype(dtype)
        return np.where(self.random.random(shape) < 0.2, odd, plain)

    def axes(self, rank):
        return tuple(np.flatnonzero(self.random.random(rank) < 0.5).tolist())


@pytest.fixture(params=SEEDS)
def draw(request):
    return Draw(request.param)


OF_ONE_FLOAT = [
    *(lax.neg, lax.abs, lax.sign, lax.floor, lax.ceil, lax.round, jnp.round, lax.sqrt, lax.rsqrt, lax.square),
    *(lax.exp, lax.exp2, lax.expm1, lax.log, lax.log1p, lax.tanh, lax.logistic, lax.sin, lax.cos, lax.tan, lax.atan),
    *(jnp.log2, jnp.log10, lax.sinh, lax.cosh, lax.atanh),
    *(lax.asin, lax.acos, lax.asinh, lax.cbrt, lax.erf, lax.erfc, lax.is_finite, jnp.nan_to_num, jnp.frexp),
    *(lambda x, power=power: lax.integer_pow(x, power) for power in (-3, 0, 1, 2, 7)),
    *(lambda x, kind=kind: x.astype(kind) for kind in (bool, np.int32, np.int64, np.uint8, np.float32)),
]
OF_TWO = [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge]
OF_INTEGERS = [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, jnp.floor_divide, jnp.mod]
OF_INTEGERS += [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_functions_of_floats(draw, dtype):
    def everything(x, y):
        both = [function(x, y) for function in (*OF_TWO, lax.pow, lax.atan2, jnp.mod, jnp.copysign)]
        return [function(x) for function in OF_ONE_FLOAT], both, lax.clamp(dtype(-1), x, y), jnp.where(x > y, x, 2)

    shape = draw.shape()
    assert_as_on_xla(everything, draw.floats(shape, 0.3, dtype), draw.floats(shape, 0.3, dtype))


def test_functions_of_integers_and_booleans(draw):
    def everything(a, b):
        truths = [function(a > 0, b > 0) for function in (*OF_INTEGERS[:3], lax.max, lax.min, lax.eq, lax.lt)]
        others = [a.astype(kind) for kind in (bool, np.int8, np.uint32, np.int64, float)]
        chosen = lax.select_n(jnp.clip(b, 0, 2).astype(np.int32), a, b, ~a)
        return [function(a, b) for function in OF_TWO + OF_INTEGERS], truths, others, chosen, -a, abs(a), jnp.sign(a)

    shape, dtype = draw.shape(), draw.pick([np.int64, np.int32, np.uint32, np.uint64, np.int8])
    assert_as_on_xla(everything, draw.integers(shape, dtype), draw.integers(shape, dtype))


def rearranged(draw, x):
    """One random change of layout."""
    rank, axis = x.ndim, int(draw.random.integers(x.ndim))
    starts = [int(draw.random.integers(length)) for length in x.shape]
    padding = [tuple(map(int, draw.random.integers([-(n > 2), -(n > 2), 0], [3, 3, 2]))) for n in x.shape]
    changes = [
        lambda: x.transpose(draw.random.permutation(rank)),
        lambda: x.reshape(x.shape[::-1]),
        lambda: x.reshape(-1),
        lambda: lax.rev(x, draw.axes(rank)),
        lambda: lax.slice(x, starts, x.shape, [draw.pick([1, 1, 2, 3]) for _ in starts]),
        lambda: jnp.concatenate([x, lax.slice_in_dim(x, 0, starts[axis], axis=axis), -x], axis),
        lambda: jnp.stack([x, x + 1], axis),
        lambda: jnp.broadcast_to(jnp.expand_dims(x, axis), (*x.shape[:axis], 3, *x.shape[axis:])),
        lambda: lax.pad(x, 7.0, padding),
        lambda: jnp.tile(x, [draw.pick([1, 2]) for _ in starts]),
        lambda: jnp.split(x, [starts[axis]], axis)[1],
        lambda: jnp.atleast_1d(jnp.unstack(x, axis=axis)[starts[axis]]),
        lambda: jnp.roll(x, starts[axis], axis),
        lambda: x * lax.broadcasted_iota(float, x.shape, axis),
    ]
    return draw.pick(changes)() if x.size < 5000 else x


def test_chains_of_rearrangements(draw):
    def everything(*arrays):
        return [rearranged(draw, rearranged(draw, rearranged(draw, x))) for x in arrays]

    assert_as_on_xla(everything, *(draw.floats(draw.shape()) for _ in range(12)))


def test_reductions(draw):
    def everything(x, awkward):
        axis, backwards = int(draw.random.integers(x.ndim)), draw.pick([False, True])
        return (
            [function(x, draw.axes(x.ndim)) for function in (jnp.sum, jnp.sum, jnp.mean)],
            [function(awkward, draw.axes(x.ndim)) for function in (jnp.max, jnp.min)],
            [function(x > -3, draw.axes(x.ndim)) for function in (jnp.all, jnp.any, jnp.sum)],
            [function(awkward, axis) for function in (jnp.argmax, jnp.argmin, jnp.sort, jnp.argsort)],
            [function(x / 3, axis, backwards) for function in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)],
            jnp.prod(1 + x / 100, draw.axes(x.ndim)),
            jnp.sum(x[:0], axis=0),
        )

    for _ in range(3):
        shape = draw.shape()
        assert_as_on_xla(everything, draw.floats(shape), draw.floats(shape, 0.05), tolerance=1e-11)


def test_products(draw):
    for formula in ("ij,jk->ik", "ij,kj->ik", "j,j->", "bij,bjk->bik", "ijb,jb->bi", "ijk,jk->i", "i,k->ik"):
        lengths = dict(zip("bijk", (draw.pick(LENGTHS[:9]), *draw.shape(3)), strict=True))
        operands = [draw.floats([lengths[it] for it in part]) for part in formula.partition("-")[0].split(",")]
        assert_as_on_xla(lambda a, b, formula=formula: jnp.einsum(formula, a, b), *operands, tolerance=1e-11)


def test_indices_from_anywhere_stay_inside_the_array(draw):
    for _ in range(3):
        x = draw.floats(draw.shape())
        sizes = [draw.pick([1, length, int(draw.random.integers(1, length + 1))]) for length in x.shape]
        rows = draw.integers(draw.shape(draw.pick([1, 2]))[:2], reach=len(x) + 2)[:9]
        rows = rows[..., :9]

        def everything(x, starts, part, rows, sizes=sizes):
            own = jnp.clip(jnp.resize(rows, (len(x), 1)), -100, 100)
            return (
                lax.dynamic_slice(x, starts, sizes),
                lax.dynamic_update_slice(x, part, starts),
                [x.at[rows].get(mode=mode) for mode in ("clip", "fill")],
                x.T.at[..., rows].get(mode="clip"),
                x[np.arange(len(x))[::-1] // 2],
                jnp.take_along_axis(x.reshape(len(x), -1), own, axis=1, mode="clip"),
                [x.at[rows].add(x[0], mode=mode) for mode in ("clip", "drop")],
                x.at[rows.ravel()[0]].set(5.0),
                jax.vmap(lambda row, place: row.at[place].set(9.0))(x.reshape(len(x), -1), own[:, 0]),
                jnp.searchsorted(jnp.sort(x.ravel()), part.ravel()[:5]),
            )

        assert_as_on_xla(everything, x, draw.integers(x.ndim), draw.floats(sizes), rows)


def shuffled(draw, values, index, depth):
    """A random step from some arrays to as many, which often keeps an old array beside its changed form."""
    pool = list(values)
    for _ in range(4):
        a, b, seed = draw.pick(pool), draw.pick(pool), int(draw.random.integers(2**31))

        def inner(own, index, seed=seed):
            return shuffled(Draw(seed), own, index, depth - 1)

        pair = (a, b)
        steps = [
            lambda a=a, b=b: [lax.dynamic_update_index_in_dim(a, b[(index + 1) % len(b)], index, 0)],
            lambda a=a, b=b: [a.at[index % len(a)].add(b[0])],
            lambda a=a, b=b: [0.5 * a + 0.25 * b],
            lambda a=a, b=b: [a[::-1] - 0.5 * b],
            lambda a=a: [jnp.zeros_like(a)],
            lambda a=a, b=b: [jnp.where(index % 2 == 0, a, b)],
        ]
        nested = [
            lambda pair=pair, inner=inner: lax.fori_loop(0, index % 3, lambda k, own: inner(own, k), pair),
            lambda pair=pair, inner=inner, a=a: lax.scan(
                lambda own, k: (inner((*own, a), k)[:2], None), pair, jnp.arange(2), reverse=True
            )[0],
            lambda pair=pair, inner=inner: lax.switch(
                index % 3, [lambda own: own, lambda own: inner(own, index), lambda own: own[::-1]], pair
            ),
            lambda a=a, b=b: [lax.scan(lambda total, row: (total / 2 + row, total), b[0], a)[1]],
        ]
        pool += draw.pick(steps + nested * (depth > 0))()
    return tuple(draw.pick(pool[-5:]) for _ in values)


def test_members_leave_a_loop_each_in_its_own_time(draw):
    def program(count, *arrays):
        return lax.fori_loop(0, count, lambda k, own: shuffled(draw, own, k, 1), arrays)

    for members in (3, 20):
        shape = (members, draw.pick([1, 5, 40]), 2)
        assert_as_on_xla(jax.vmap(program), np.arange(members) % 4, draw.floats(shape), draw.floats(shape))


def test_loops_and_branches_overwrite_nothing_that_is_still_needed(draw):
    for shape in [(5, 3), (40,), (70,), (30, 7), (3, 70), draw.shape(2)]:

        def program(count, *arrays):
            return lax.fori_loop(0, count, lambda k, own: shuffled(draw, own, k, 2), shuffled(draw, arrays, count, 2))

        assert_as_on_xla(program, np.int64(4), *(draw.floats(shape) for _ in range(3)))
