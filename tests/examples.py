"""Densities, parameters and rows that several files of tests use."""

import mpmath as mp
import numpy as np
import pytensor.tensor as pt
from helpers import generator

VALUES = {"location": 0.4, "scale": -0.3, "skew": 1.7, "nu": 5.5, "zero": -1.0}
PUBLISHED = ["normal", "student_t", "skew_normal", "skew_t_normal", "skew_t", "lognormal"]


def shaped(family, skew, nu):
    """Return parameters, with the shapes brought into the range that suits the family."""
    found = VALUES | {"skew": skew if family.name in PUBLISHED else 0.8 * np.tanh(skew / 12)}
    found["nu"] = nu**0.3 / 2 if family.name == "sinh_arcsinh" else nu
    if family.name.startswith("box_cox"):
        found |= {"skew": 8 * found["skew"], "scale": -2.5, "nu": nu + 10}
    return {name: found[name] for name in family.parameters}


def mp_t(z, nu):
    return (
        mp.gamma((nu + 1) / 2)
        / mp.gamma(nu / 2)
        / mp.sqrt(nu * mp.pi)
        * (1 + z * z / nu) ** (-(nu + 1) / 2)
    )


def mp_t_cdf(k, d):
    if abs(k) < 1:
        return 0.5 + k * mp_t(0, d) * mp.hyp2f1(0.5, (d + 1) / 2, 1.5, -k * k / d)
    tail = mp.betainc(d / 2, 0.5, 0, d / (d + k * k), regularized=True) / 2
    return tail if k < 0 else 1 - tail


def gumbel(y, location, scale):
    z = (y - location) * pt.exp(-scale / 2)
    return -scale / 2 - z - pt.exp(-z)


def crossing():
    rng = generator()
    x = rng.normal(size=200)
    return {"x": x, "y": rng.choice([-2, 2], 200) * x + 0.5 * rng.normal(size=200)}
