"""Special functions with their first and second derivatives, accurate far into the tails.

Each returns a jet: the value, the gradient, then the upper triangle of the Hessian.
"""

import math

from bayesjoint.compile.jit import jit

type Jet = tuple[float, float, float]

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
#: Within this of a removable singularity, a series of so many terms gives two derivatives in full.
_NEAR, _TERMS = 0.03, 13


@jit
def log_ndtr(x: float) -> Jet:
    """Return the jet of log Φ(x)."""
    if x > -8.0:
        tail = 0.5 * math.erfc(abs(x) * math.sqrt(0.5))
        cdf = 1.0 - tail if x > 0 else tail
        ratio = math.exp(-0.5 * x * x - LOG_SQRT_2PI) / cdf
        value = math.log1p(-tail) if x > 3.0 else math.log(cdf)
        return value, ratio, -ratio * (x + ratio)
    # Laplace's continued fraction gives x + φ/Φ without cancellation.
    excess = 0.0
    for k in range(4 + int(120.0 / -x) if x < 0 else 1, 0, -1):
        excess = k / (excess - x)
    ratio = excess - x
    return -0.5 * x * x - LOG_SQRT_2PI - math.log(ratio), ratio, -ratio * excess


@jit
def _stirling(x: float) -> Jet:
    """Return the jet of the remainder of Stirling's series for log Γ(x), x ≥ 12."""
    value = first = second = 0.0
    inverse = 1.0 / x
    power, order = inverse, 1.0
    for coefficient in (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360):
        term = coefficient * power
        value += term
        first -= order * term
        second += order * (order + 1) * term
        power *= inverse * inverse
        order += 2
    return value, first * inverse, second * inverse * inverse


@jit
def stirling_error(x: float) -> Jet:
    """Return the jet of log Γ(x) - (x - ½) log x + x - log √(2π), for x > 0."""
    if not x > 0:
        return math.nan, math.nan, math.nan
    if x >= 12.0:
        return _stirling(x)
    top, product, first, second = x, 1.0, 0.0, 0.0
    while top < 12.0:
        inverse = 1.0 / top
        product *= top
        first -= inverse
        second += inverse * inverse
        top += 1.0
    far, log_top, log_x = _stirling(top), math.log(top), math.log(x)
    value = (top - 0.5) * log_top - (x - 0.5) * log_x - (top - x) - math.log(product)
    first += log_top - log_x + 0.5 / x - 0.5 / top
    second += (1 + 0.5 / top) / top - (1 + 0.5 / x) / x
    return far[0] + value, far[1] + first, far[2] + second


@jit
def log_gamma(x: float) -> Jet:
    """Return the jet of log|Γ(x)|: that, the digamma function and the trigamma function."""
    at = 1.0 - x if x < 0 else x
    error = stirling_error(at)
    first, second = math.log(at) - 0.5 / at + error[1], (1 + 0.5 / at) / at + error[2]
    if x < 0:  # Euler's reflection
        first -= math.pi / math.tan(math.pi * x)
        second = (math.pi / math.sin(math.pi * x)) ** 2 - second
    return math.lgamma(x), first, second


@jit
def log_gamma_ratio(a: float, h: float) -> Jet:
    """Return the jet in `a` of log Γ(a + h) - log Γ(a) - h log a, which vanishes as a grows."""
    if not a > 0:
        return math.nan, math.nan, math.nan
    x, product, first, second = a, 1.0, 0.0, 0.0
    while x < 12.0:
        low, high = 1.0 / x, 1.0 / (x + h)
        product *= x * high
        first += low - high
        second += high * high - low * low
        x += 1.0
    upper, lower, log_ratio = _stirling(x + h), _stirling(x), math.log1p(h / x)
    low, high, power = 1.0 / x, 1.0 / (x + h), x + h - 0.5
    slope = -h * low * high
    value = power * log_ratio - h + upper[0] - lower[0] + math.log(product) + h * math.log(x / a)
    first += log_ratio + power * slope + upper[1] - lower[1] + h * (low - 1 / a)
    second += slope * (2 - power * (low + high)) + upper[2] - lower[2] + h * (1 / a**2 - low**2)
    return value, first, second


@jit
def _log(f: Jet) -> Jet:
    slope = f[1] / f[0]
    return math.log(f[0]), slope, f[2] / f[0] - slope * slope


@jit
def _centre_series(k2: float, d: float) -> Jet:
    """Return the jet in d of 2F1((d + 1)/2, 1; 3/2; k²/(d + k²))."""
    inverse = 1.0 / (d + k2)
    term, total, first, second, slope, curvature = 1.0, 1.0, 0.0, 0.0, 0.0, 0.0
    for n in range(200):
        top = d + 1 + 2 * n
        term *= top * k2 * inverse / (3 + 2 * n)
        reciprocal = 1.0 / top
        slope += reciprocal - inverse
        curvature += inverse * inverse - reciprocal * reciprocal
        total += term
        first += term * slope
        second += term * (slope * slope + curvature)
        if not term > 1e-17 * total:
            break
    return total, first, second


@jit
def _tail_fraction(k2: float, d: float) -> Jet:
    """Return the jet in d of 1 / 2F1((d + 1)/2, 1; d/2 + 1; d/(d + k²)), by DLMF 8.17.22."""
    x = d / (d + k2)
    x_slope, x_curvature = 1 / d - 1 / (d + k2), 1 / (d + k2) ** 2 - 1 / d**2
    f, f1, f2 = 1.0, 0.0, 0.0
    for n in range(29 + 2 * int(250.0 / max(k2, 9.0)), 0, -1):
        u, v = 1 / (d + 2 * n - 2), 1 / (d + 2 * n)
        slope, curvature = x_slope - u - v, x_curvature + u * u + v * v
        if n % 2:
            p, q = d + n - 1, d + n
            term = -p * q * u * v * x
            slope += 1 / p + 1 / q
            curvature -= 1 / p**2 + 1 / q**2
        else:
            term = n * (1 - n) * u * v * x
        term /= f
        slope -= f1 / f
        curvature -= f2 / f - (f1 / f) ** 2
        f, f1, f2 = 1 + term, term * slope, term * (slope * slope + curvature)
    return f, f1, f2


@jit
def log_t_cdf(k: float, d: float) -> tuple[float, float, float, float, float, float]:
    """Return the jet in (k, d) of log T(k; d), Student's distribution function."""
    k2 = k * k
    ratio, log_kernel, share = log_gamma_ratio(d / 2, 0.5), math.log1p(k2 / d), k2 / (d + k2)
    # The incomplete beta function's prefactor x^(d/2) (1 - x)^(1/2) / B, over |k|.
    front = ratio[0] - LOG_SQRT_2PI - (d + 1) / 2 * log_kernel
    front1 = ratio[1] / 2 - log_kernel / 2 + (d + 1) / (2 * d) * share
    front2 = ratio[2] / 4 + share / d - (d + 1) * share * (2 - share) / (2 * d * d)
    if not k2 > min(d, 9.0):
        f, f1, f2 = _centre_series(k2, d)
        area = k * math.exp(front)
        second = area * (f2 + 2 * f1 * front1 + f * (front2 + front1 * front1))
        jet = _log((0.5 + area * f, area * (f1 + f * front1), second))
    else:
        f, f1, f2 = _log(_tail_fraction(k2, d))
        jet = front + math.log(abs(k) / d) - f, front1 - 1 / d - f1, front2 + 1 / d**2 - f2
        if k > 0:
            tail = math.exp(jet[0])
            rest = _log((1 - tail, -tail * jet[1], -tail * (jet[2] + jet[1] ** 2)))
            jet = math.log1p(-tail), rest[1], rest[2]
    hazard = math.exp(front - jet[0])
    in_k = -hazard * ((d + 1) * k / (d + k2) + hazard)
    return jet[0], hazard, jet[1], in_k, hazard * (front1 - jet[1]), jet[2]


@jit
def exprel(x: float) -> Jet:
    """Return the jet of (exp(x) - 1)/x."""
    if not abs(x) < _NEAR:
        value, grown = math.expm1(x) / x, math.exp(x)
        first = (grown - value) / x
        return value, first, (grown - 2 * first) / x
    value = first = second = 0.0
    for k in range(_TERMS, 1, -1):
        second, first, value = (
            (x * second + 2 * first) / k,
            (x * first + value) / k,
            1 + x * value / k,
        )
    return value, first, second


@jit
def log1prel(x: float) -> Jet:
    """Return the jet of log(1 + x)/x."""
    if not abs(x) < _NEAR:
        value, slope = math.log1p(x) / x, 1 / (1 + x)
        first = (slope - value) / x
        return value, first, -(slope * slope + 2 * first) / x
    value = first = second = 0.0
    for k in range(_TERMS, 0, -1):
        second, first, value = -x * second - 2 * first, -x * first - value, 1 / k - x * value
    return value, first, second


@jit
def choose(condition: bool, one: float, other: float) -> float:
    """Stand for a switch. Numba takes minutes over hundreds of branches in one function."""
    return one if condition else other


@jit
def erfcx(x: float) -> float:
    """Return exp(x²) erfc(x), which is no jet."""
    if x < 6.0:
        return math.exp(x * x) * math.erfc(x)
    return math.sqrt(2 / math.pi) / log_ndtr(-math.sqrt(2.0) * x)[1]
