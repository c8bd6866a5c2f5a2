"""Special functions with their first and second derivatives, accurate far into the tails.

Each returns a jet: the value, the gradient, then the upper triangle of the Hessian. Within a
function, `first` and `second` are derivatives of its value, and so are `f1` and `f2` of any `f`.
DLMF is NIST's Digital Library of Mathematical Functions.

They share one file because its hash is part of the key of every cached loop.
"""

import math

from bayesjoint.compile.jit import jit

#: A value, and its first and second derivatives in one argument.
type Jet = tuple[float, float, float]

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
#: From here on, Stirling's series is exact to rounding.
_STIRLING_FROM = 12.0
#: That series' coefficients of 1/x, 1/x³, 1/x⁵ and so on (DLMF 5.11.1).
_STIRLING_COEFFICIENTS = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
#: Within this of a removable singularity, a function comes from its Taylor series.
_NEAR = 0.03
#: The number of terms of that series, which gives two derivatives in full.
_TERMS = 13


@jit
def log_ndtr(x: float) -> Jet:
    """Return the jet of log Φ(x). With r = φ/Φ, its derivatives are r and -r(x + r)."""
    if x > -8.0:
        tail = 0.5 * math.erfc(abs(x) * math.sqrt(0.5))
        cdf = 1.0 - tail if x > 0 else tail
        ratio = math.exp(-0.5 * x * x - LOG_SQRT_2PI) / cdf
        value = math.log1p(-tail) if x > 3.0 else math.log(cdf)
        return value, ratio, -ratio * (x + ratio)

    # Laplace's continued fraction gives x + r = 1/(|x| + 2/(|x| + ...)) without cancellation.
    depth = 4 + int(120.0 / -x) if x < 0 else 1  # the latter for a NaN
    excess = 0.0
    for k in range(depth, 0, -1):
        excess = k / (excess - x)
    ratio = excess - x
    return -0.5 * x * x - LOG_SQRT_2PI - math.log(ratio), ratio, -ratio * excess


@jit
def _stirling_series(x: float) -> Jet:
    """Return `stirling_error` from its asymptotic series, for x ≥ `_STIRLING_FROM`."""
    value = first = second = 0.0
    inverse = 1.0 / x
    order = 1.0
    power = inverse  # x to the power -order
    for coefficient in _STIRLING_COEFFICIENTS:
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
    if x >= _STIRLING_FROM:
        return _stirling_series(x)

    # Step up to where the series holds, by Γ(x) = Γ(top)/(x (x + 1) ... (top - 1)).
    top = x
    product = 1.0
    first = second = 0.0
    while top < _STIRLING_FROM:
        inverse = 1.0 / top
        product *= top
        first -= inverse
        second += inverse * inverse
        top += 1.0

    # Add Stirling's formula at the top, and take away that at x.
    log_top = math.log(top)
    log_x = math.log(x)
    value = (top - 0.5) * log_top - (x - 0.5) * log_x - (top - x) - math.log(product)
    first += log_top - log_x + 0.5 / x - 0.5 / top
    second += (1 + 0.5 / top) / top - (1 + 0.5 / x) / x
    error, error1, error2 = _stirling_series(top)
    return error + value, error1 + first, error2 + second


@jit
def log_gamma(x: float) -> Jet:
    """Return the jet of log|Γ(x)|: that, the digamma function and the trigamma function."""
    positive = 1.0 - x if x < 0 else x
    _, error1, error2 = stirling_error(positive)
    first = math.log(positive) - 0.5 / positive + error1
    second = (1 + 0.5 / positive) / positive + error2
    if x < 0:  # Euler's reflection: Γ(x) Γ(1 - x) = π/sin πx
        first -= math.pi / math.tan(math.pi * x)
        second = (math.pi / math.sin(math.pi * x)) ** 2 - second
    return math.lgamma(x), first, second


@jit
def log_gamma_ratio(a: float, h: float) -> Jet:
    """Return the jet in `a` of log Γ(a + h) - log Γ(a) - h log a, which vanishes as a grows."""
    if not a > 0:
        return math.nan, math.nan, math.nan

    # Step up from a to an x where Stirling's series holds. Each step gives a factor x/(x + h).
    x = a
    product = 1.0
    first = second = 0.0
    while x < _STIRLING_FROM:
        over_x = 1.0 / x
        over_xh = 1.0 / (x + h)
        product *= x * over_xh
        first += over_x - over_xh
        second += over_xh * over_xh - over_x * over_x
        x += 1.0

    # By Stirling's formula, log Γ(x + h) - log Γ(x) is (x + h - ½) log(1 + h/x) - h + h log x,
    # plus the difference of the two errors.
    upper, upper1, upper2 = _stirling_series(x + h)
    lower, lower1, lower2 = _stirling_series(x)
    over_x = 1.0 / x
    over_xh = 1.0 / (x + h)
    power = x + h - 0.5
    log_ratio = math.log1p(h / x)
    log_ratio1 = -h * over_x * over_xh
    value = power * log_ratio - h + upper - lower + math.log(product) + h * math.log(x / a)
    first += log_ratio + power * log_ratio1 + upper1 - lower1 + h * (over_x - 1 / a)
    of_formula = log_ratio1 * (2 - power * (over_x + over_xh))
    second += of_formula + upper2 - lower2 + h * (1 / a**2 - over_x**2)
    return value, first, second


@jit
def _log(jet: Jet) -> Jet:
    """Return the jet of log f, from that of f."""
    f, f1, f2 = jet
    slope = f1 / f
    return math.log(f), slope, f2 / f - slope * slope


@jit
def _centre_series(squared: float, nu: float) -> Jet:
    """Return the jet in ν of 2F1((ν + 1)/2, 1; 3/2; t²/(ν + t²)), given t², from its series."""
    inverse = 1.0 / (nu + squared)
    term = 1.0
    log_term1 = log_term2 = 0.0
    total = 1.0
    first = second = 0.0
    for n in range(200):
        numerator = nu + 1 + 2 * n
        term *= numerator * squared * inverse / (3 + 2 * n)
        over_numerator = 1.0 / numerator
        log_term1 += over_numerator - inverse
        log_term2 += inverse * inverse - over_numerator * over_numerator
        total += term
        first += term * log_term1
        second += term * (log_term1 * log_term1 + log_term2)
        if not term > 1e-17 * total:
            break
    return total, first, second


@jit
def _tail_fraction(squared: float, nu: float) -> Jet:
    """Return the jet in ν of 1/2F1((ν + 1)/2, 1; ν/2 + 1; x), given t², with x = ν/(ν + t²).

    That is the continued fraction 1 + d₁/(1 + d₂/(1 + ...)) of DLMF 8.17.22, with a = ν/2 and
    b = ½. It is evaluated from the inside out, and each term is differentiated through its log.
    """
    x = nu / (nu + squared)
    log_x1 = 1 / nu - 1 / (nu + squared)
    log_x2 = 1 / (nu + squared) ** 2 - 1 / nu**2
    depth = 29 + 2 * int(250.0 / max(squared, 9.0))
    f = 1.0
    f1 = f2 = 0.0
    for n in range(depth, 0, -1):
        # Every d_n has the factors x, u and v.
        u = 1 / (nu + 2 * n - 2)
        v = 1 / (nu + 2 * n)
        log_term1 = log_x1 - u - v
        log_term2 = log_x2 + u * u + v * v
        if n % 2:
            p = nu + n - 1
            q = nu + n
            term = -p * q * u * v * x
            log_term1 += 1 / p + 1 / q
            log_term2 -= 1 / p**2 + 1 / q**2
        else:
            term = n * (1 - n) * u * v * x

        # The fraction from here inwards is 1 + d_n/f.
        term /= f
        log_term1 -= f1 / f
        log_term2 -= f2 / f - (f1 / f) ** 2
        f = 1 + term
        f1 = term * log_term1
        f2 = term * (log_term1 * log_term1 + log_term2)
    return f, f1, f2


@jit
def _log_t_pdf(squared: float, nu: float) -> Jet:
    """Return the jet in ν of the log of Student's density, given t²."""
    ratio, ratio1, ratio2 = log_gamma_ratio(nu / 2, 0.5)
    log_base = math.log1p(squared / nu)
    share = squared / (nu + squared)
    value = ratio - LOG_SQRT_2PI - (nu + 1) / 2 * log_base
    first = ratio1 / 2 - log_base / 2 + (nu + 1) / (2 * nu) * share
    second = ratio2 / 4 + share / nu - (nu + 1) * share * (2 - share) / (2 * nu * nu)
    return value, first, second


@jit
def _log_t_cdf_in_centre(t: float, nu: float, log_pdf: Jet) -> Jet:
    """Return the jet in ν of log T, where T = ½ + t × density × `_centre_series`."""
    g, g1, g2 = log_pdf
    f, f1, f2 = _centre_series(t * t, nu)
    area = t * math.exp(g)
    first = area * (f1 + f * g1)
    second = area * (f2 + 2 * f1 * g1 + f * (g2 + g1 * g1))
    return _log((0.5 + area * f, first, second))


@jit
def _log_t_cdf_in_tail(t: float, nu: float, log_pdf: Jet) -> Jet:
    """Return the jet in ν of log T, where the smaller tail is |t|/ν × density/`_tail_fraction`."""
    g, g1, g2 = log_pdf
    f, f1, f2 = _log(_tail_fraction(t * t, nu))
    log_tail = g + math.log(abs(t) / nu) - f
    log_tail1 = g1 - 1 / nu - f1
    log_tail2 = g2 + 1 / nu**2 - f2
    if not t > 0:
        return log_tail, log_tail1, log_tail2
    tail = math.exp(log_tail)
    _, first, second = _log((1 - tail, -tail * log_tail1, -tail * (log_tail2 + log_tail1**2)))
    return math.log1p(-tail), first, second


@jit
def log_t_cdf(t: float, nu: float) -> tuple[float, float, float, float, float, float]:
    """Return the jet in (t, ν) of log T(t; ν), Student's distribution function."""
    squared = t * t
    log_pdf = _log_t_pdf(squared, nu)
    if squared > min(nu, 9.0):
        value, by_nu, by_nu_nu = _log_t_cdf_in_tail(t, nu, log_pdf)
    else:
        value, by_nu, by_nu_nu = _log_t_cdf_in_centre(t, nu, log_pdf)

    # The slope in t is the density over T, so the other derivatives follow from the density's.
    log_density, log_density_by_nu, _ = log_pdf
    by_t = math.exp(log_density - value)
    by_t_t = -by_t * ((nu + 1) * t / (nu + squared) + by_t)
    by_t_nu = by_t * (log_density_by_nu - by_nu)
    return value, by_t, by_nu, by_t_t, by_t_nu, by_nu_nu


@jit
def exprel(x: float) -> Jet:
    """Return the jet of (exp(x) - 1)/x."""
    if not abs(x) < _NEAR:
        exponential = math.exp(x)
        value = math.expm1(x) / x
        first = (exponential - value) / x
        return value, first, (exponential - 2 * first) / x

    # Horner's rule for 1 + x/2 (1 + x/3 (1 + ...)). Each line needs the old value of the next.
    value = first = second = 0.0
    for k in range(_TERMS, 1, -1):
        second = (x * second + 2 * first) / k
        first = (x * first + value) / k
        value = 1 + x * value / k
    return value, first, second


@jit
def log1prel(x: float) -> Jet:
    """Return the jet of log(1 + x)/x."""
    if not abs(x) < _NEAR:
        slope = 1 / (1 + x)
        value = math.log1p(x) / x
        first = (slope - value) / x
        return value, first, -(slope * slope + 2 * first) / x

    # Horner's rule for 1 - x (1/2 - x (1/3 - ...)). Each line needs the old value of the next.
    value = first = second = 0.0
    for k in range(_TERMS, 0, -1):
        second = -x * second - 2 * first
        first = -x * first - value
        value = 1 / k - x * value
    return value, first, second


@jit
def choose(condition: bool, one: float, other: float) -> float:
    """Stand for a switch. Numba takes minutes over hundreds of branches in one function."""
    return one if condition else other


@jit
def erfcx(x: float) -> float:
    """Return the value alone of exp(x²) erfc(x)."""
    if x < 6.0:
        return math.exp(x * x) * math.erfc(x)
    # Far out, it is √(2/π) over the ratio φ/Φ at -x√2, which is the slope of log Φ.
    _, ratio, _ = log_ndtr(-math.sqrt(2.0) * x)
    return math.sqrt(2 / math.pi) / ratio
