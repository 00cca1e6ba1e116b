"""exp, log, sine, cosine and the normal distribution function as polynomials, for other kernels.

A loop that calls the C library runs one value at a time. These have no call and no branch, so the loops
that use them are vectorised. Each is accurate to a few units in the last place, for finite arguments.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

K = TypeVar("K", bound=Callable[..., Any])

_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_EXP = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH = tuple(2 / k for k in range(27, 0, -2))
_SINE = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(15, 2, -2))
_COSINE = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(14, 1, -2))
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD

# The Chebyshev approximation of (x + 5) Φ(-x) exp(x²/2) on x ≥ 0, in falling powers of (x - 5)/(x + 5).
_TAIL = (
    4.9618665798334406e-09,
    -2.375646090513328e-09,
    -5.7188572554878194e-08,
    2.988923404245725e-08,
    4.1976929540510356e-07,
    -3.236178833390113e-07,
    -2.7574720169951663e-06,
    3.972171232838661e-06,
    1.6674754879389297e-05,
    -4.9758978611082584e-05,
    -5.937349481996268e-05,
    0.0005448979798302065,
    -0.0007978698758639562,
    -0.0029933765823998873,
    0.020795066859211023,
    -0.0691186387244804,
    0.1650203661666044,
    -0.31353315667049286,
    0.4953056159700707,
    -0.6653825028900675,
    0.7691930497500626,
)


def inlined(function: K) -> K:
    """Compile into each caller. Sums keep their order, on which the range reductions depend."""
    options = {"fastmath": {"contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(K, numba.njit(forceinline=True, no_cpython_wrapper=True, **options)(function))


@inlined
def _seven(total: float, x: float, c: tuple[float, ...]) -> float:
    """Seven steps of Horner's rule. Written as a loop, they would stop the caller's loop from vectorising."""
    return ((((((total * x + c[0]) * x + c[1]) * x + c[2]) * x + c[3]) * x + c[4]) * x + c[5]) * x + c[6]


@inlined
def exp(x: float) -> float:
    """eˣ, with x held within ±700 so that the result is never zero or infinite."""
    x = x if x > -700.0 else -700.0
    x = x if x < 700.0 else 700.0
    k = np.floor(x * 1.4426950408889634 + 0.5)
    r = (x - k * _LOG2_HIGH) - k * _LOG2_LOW
    total = _seven(_seven(0.0, r, _EXP[:7]), r, _EXP[7:])
    power: float = np.int64((np.int32(k) + 1023) << 52).view(np.float64)
    return total * power


@inlined
def log(x: float) -> float:
    """The logarithm of a positive normal number."""
    bits = np.float64(x).view(np.int64)
    k = (bits - _SQRT_HALF_BITS) >> 52
    mantissa: float = np.int64(bits - (k << 52)).view(np.float64)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    total = _seven(_seven(0.0, s * s, _ATANH[:7]), s * s, _ATANH[7:])
    return float(np.int32(k)) * 0.6931471805599453 + s * total


@inlined
def normal_cdf(x: float) -> float:
    """Φ(x), with a small relative error in the lower tail too. It is zero below -37."""
    size = abs(x)
    inverse = 1.0 / (size + 5.0)
    t = (size - 5.0) * inverse
    total = _seven(_seven(_seven(0.0, t, _TAIL[:7]), t, _TAIL[7:14]), t, _TAIL[14:])
    tail = total * inverse * exp(-0.5 * x * x)
    tail = tail if size < 37.0 else 0.0
    return tail if x < 0.0 else 1.0 - tail


@inlined
def circle(turns: float) -> tuple[float, float]:
    """The sine and cosine of 2π·turns, for at most half a turn either way: a quarter of it, doubled twice."""
    x = 0.5 * math.pi * turns
    sine, cosine = x + x * x * x * _seven(0.0, x * x, _SINE), 1.0 + x * x * _seven(0.0, x * x, _COSINE)
    sine, cosine = 2.0 * sine * cosine, 1.0 - 2.0 * sine * sine
    return 2.0 * sine * cosine, 1.0 - 2.0 * sine * sine
