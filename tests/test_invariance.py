"""What must not change a fit: copies, files, processes, Dask, row order, units and idle terms.

Each test seed draws its own combinations of family, response form, terms, weights and estimator.
"""

import copy
import pickle
from dataclasses import dataclass
from functools import cached_property

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import generator, quiet, scale_of
from numpy.testing import assert_allclose
from scipy.special import expit

import bayesjoint as bj

ROWS = 360
FORMS = {
    "normal": ["plain", "logged", "censored", "truncated"],
    "student_t": ["plain", "logged", "censored"],
    "gev": ["plain"],
    "lognormal": ["plain", "censored", "zeros"],
    "gamma": ["plain", "zeros"],
    "weibull": ["plain", "censored"],
    "beta": ["plain", "zeros"],
    "poisson": ["plain", "zeros"],
    "negative_binomial": ["plain", "zeros"],
}
TERMS = [
    "x + z + g",
    "x * g + z",
    "bs(x, df=4) + g",
    "s(x) + g",
    "s(dose) + x",
    "x + g + (1 | site)",
    "s(x) + (1 | site)",
]


@dataclass
class Case:
    family: str
    form: str
    terms: str
    weighted: bool
    selects: bool
    stream: int

    @cached_property
    def rows(self):
        rng = generator(self.stream)
        rows = pd.DataFrame(rng.normal(size=(ROWS, 2)), columns=["x", "z"])
        rows["g"] = rng.choice(["u", "v", "w"], ROWS, p=[0.6, 0.3, 0.1])
        rows["dose"] = rng.lognormal(0, 1, ROWS)
        rows["site"] = rng.integers(12, size=ROWS)
        rows["w"] = rng.integers(1, 4, ROWS)
        location = 1 + 0.4 * rows.x + 0.7 * (rows.g == "v") + 0.3 * rng.normal(size=12)[rows.site]
        location += 0.3 * np.log1p(rows.dose)

        family = bj.FAMILIES[self.family]
        values = {"location": location, "scale": 0.6 * rows.z - 1.8, "skew": 0.1, "nu": 5}
        rows["y"] = family.random(*(values[name] for name in family.parameters), seed=rng)
        if self.family == "beta":
            rows["y"] = rows.y.clip(upper=1 - 1e-9)  # a draw can round to 1
        if self.form == "logged":
            rows["y"] = np.exp(rows.y)
        if self.form == "zeros":
            rows["y"] *= rng.random(ROWS) > expit(rows.z - 1)
        rows["limit"] = rows.y.quantile(0.85)
        if self.form == "censored":
            rows["y"] = rows.y.clip(upper=rows.limit)
        return rows[rows.y < rows.limit] if self.form == "truncated" else rows

    def model(self, rows, more_terms=""):
        response = {
            "logged": "log(y)",
            "censored": "censored(y, upper=limit)",
            "truncated": "truncated(y, upper=limit)",
        }.get(self.form, "y")
        arguments = scale_of(self.family, "z")
        if self.form == "zeros":
            arguments["zero"] = "z"
        if self.weighted:
            arguments["weights"] = "w"
        return bj.Model(f"{response} ~ {self.terms}{more_terms}", rows, self.family, **arguments)

    def fitted(self, model, **options):
        return model.fit(**options) if self.selects else model.fit(None)

    @cached_property
    def fit(self):
        return self.fitted(self.model(self.rows))


@pytest.fixture(scope="module", params=FORMS)
def case(request):
    family = request.param
    stream = list(FORMS).index(family)
    rng = generator(100 + stream)
    # Every kind of term is met under every seed.
    terms = generator(99).permutation(TERMS)[stream % len(TERMS)]
    weighted, selects = rng.random(2) < 0.5
    found = Case(family, str(rng.choice(FORMS[family])), str(terms), weighted, selects, stream)
    print(found)  # which pytest shows beside a failure
    return found


@pytest.fixture(autouse=True)
def without_warnings():
    with quiet():
        yield


def medians(fit, rows):
    """Return each row's fitted location with its interval, and its log-density."""
    return np.array([*fit.predict(rows, "location", interval=0.9), fit.logpdf(rows)])


def assert_same_fit(fit, rows, known, known_rows, share, unit=1.0, shift=0.0):
    """Hold locations and their intervals to a share of the known intervals' half-widths."""
    found = (np.array(fit.predict(rows, "location", interval=0.9)) - shift) / unit
    wanted = np.array(known.predict(known_rows, "location", interval=0.9))
    half_widths = (wanted[2] - wanted[1]) / 2
    assert (np.abs(found - wanted) / half_widths).max() < share


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies(case, copied):
    known = medians(case.fit, case.rows)
    assert_allclose(medians(copied(case.fit), case.rows), known, rtol=1e-9)
    refitted = case.fitted(copied(case.model(case.rows)))
    assert_allclose(medians(refitted, case.rows), known, rtol=1e-9)


@pytest.mark.parametrize("data", [True, False])
def test_saving(case, data, tmp_path):
    case.fit.save(tmp_path / "fit.nc", data=data)
    loaded = bj.load(tmp_path / "fit.nc")
    assert_allclose(medians(loaded, case.rows), medians(case.fit, case.rows), rtol=1e-9)
    pd.testing.assert_frame_equal(loaded.summary(), case.fit.summary())


def test_processes(case):
    alone, shared = (bj.compare({"fit": case.fit}, folds=2, n_jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(shared, alone, rtol=1e-6)


def test_dask(case):
    frame = dd.from_pandas(case.rows, npartitions=3)
    assert_allclose(case.fit.logpdf(frame).compute(), case.fit.logpdf(), rtol=1e-9)
    if "|" in case.terms:
        with pytest.raises(ValueError, match="Dask"):
            case.model(frame)
    else:
        assert_same_fit(case.fitted(case.model(frame)), case.rows, case.fit, case.rows, 0.02)


def test_row_order(case):
    shuffled = case.rows.iloc[generator(98).permutation(len(case.rows))]
    assert_same_fit(case.fitted(case.model(shuffled)), case.rows, case.fit, case.rows, 0.002)


def test_units(case):
    support = bj.FAMILIES[case.family].support
    unit = 1.0 if support.has_steps or np.isfinite(support.high) else 1e4
    rows = case.rows
    other = rows.assign(x=1e-3 * rows.x, z=1e5 * rows.z, dose=1e3 * rows.dose)
    other = other.assign(y=unit * rows.y, limit=unit * rows.limit)
    is_logged = case.form == "logged" or support.low == 0
    change = {"shift": np.log(unit)} if is_logged else {"unit": unit}
    assert_same_fit(case.fitted(case.model(other)), other, case.fit, rows, 0.002, **change)


def test_a_random_term_without_variance(case):
    """Each batch is a copy of the same rows, so the batches differ by nothing at all."""
    rows = pd.concat([case.rows.assign(batch=batch) for batch in range(3)], ignore_index=True)
    without, with_term = case.model(rows), case.model(rows, " + (1 | batch)")
    # REML and ML differ a little in the scale, and so in the widths.
    assert_same_fit(with_term.fit(None), rows, without.fit(None), rows, 0.2)
    # A near tie between two selections may fall either way, so they are held to the same BIC.
    assert with_term.fit().bic == pytest.approx(without.fit().bic, abs=np.log(len(rows)))
