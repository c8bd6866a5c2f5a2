"""PyTensor's special functions are printed into row loops, with the right derivatives."""

import mpmath as mp
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

from bayesjoint.compile import row_loop

#: Each special function, beside its mpmath twin.
SPECIAL = {
    "gammaln": (pt.gammaln, mp.loggamma),
    "gammaln of a negative": (lambda x: pt.gammaln(x - 2), lambda x: mp.loggamma(x - 2).real),
    "gamma": (pt.gamma, mp.gamma),
    "betaln": (lambda x: pt.special.betaln(x, 2.0 * x), lambda x: mp.log(mp.beta(x, 2 * x))),
    "erf": (lambda x: pt.erf(x) * pt.erfc(x), lambda x: mp.erf(x) * mp.erfc(x)),
    "erfcx": (lambda x: pt.erfcx(20 * x), lambda x: mp.erfc(20 * x) * mp.exp(400 * x * x)),
    "logs": (
        lambda x: pt.log1mexp(-x) + pt.logaddexp(x, x**2),
        lambda x: mp.log(1 - mp.exp(-x)) + mp.log(mp.exp(x) + mp.exp(x**2)),
    ),
    "angles": (lambda x: pt.arctan(x) * pt.cos(x), lambda x: mp.atan(x) * mp.cos(x)),
    "maximum": (lambda x: pt.maximum(x**2, 0.1) + pt.clip(x, 0, 0.1), lambda x: x**2 + 0.1),
}


@pytest.mark.parametrize("name", SPECIAL)
def test_special_functions_stay_on_the_compiled_path(name, monkeypatch):
    monkeypatch.delattr(row_loop, "_general_loop")
    ours, theirs = SPECIAL[name]
    found = row_loop.RowLoop(ours, 1, [0]).broadcast(0.7)
    assert_allclose(found, [float(mp.diff(theirs, 0.7, k)) for k in range(3)], rtol=1e-7)
