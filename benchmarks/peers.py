"""Time one Python peer, in the environment of ``make peers``: peers.py CASE FILE REPEATS.

Prints the medians, after a warm-up, of its seconds and of its answer on speed.py's scale.
"""

import itertools
import sys
import time
import warnings

import numpy as np
import pandas as pd

SEEDS = itertools.count()


def ondil(data):
    """Return minus the BIC of a Student t lasso fit."""
    from ondil.distributions import StudentT
    from ondil.estimators import OnlineDistributionalRegression
    from scipy import stats

    x, y = data.drop(columns="y").values, data["y"].values
    half = np.arange(x.shape[1] // 2)
    equation = {0: half, 1: half + len(half), 2: "intercept"}
    fit = OnlineDistributionalRegression(StudentT(), equation, method="lasso", ic="bic").fit(x, y)
    location, sigma, nu = fit.predict_distribution_parameters(x).T
    df = sum(np.count_nonzero(fit.beta[k]) for k in range(3))
    return 2 * stats.t.logpdf(y, nu, location, sigma).sum() - df * np.log(len(y))


def skglm(data):
    """Return minus the least EBIC along an MCP path of 30 values, over one decade."""
    from skglm import MCPRegression

    x, y = np.asfortranarray(data.values[:, :-1]), data["y"].values
    top = np.abs(x.T @ (y - y.mean())).max() / len(y)
    _, path, *_ = MCPRegression(gamma=3, tol=1e-4).path(x, y, top * np.logspace(0, -1, 30))
    variance = ((y[:, None] - x @ path[:-1] - path[-1]) ** 2).mean(axis=0)
    price = np.log(len(y)) + 2 * np.log(x.shape[1] + 2)
    return -(
        len(y) * np.log(2 * np.pi * np.e * variance) + price * (1 + (path != 0).sum(axis=0))
    ).min()


def bambi(data, per_second=False):
    """Return the least bulk ESS, or that for each second of sampling after the compiling."""
    import arviz as az
    import bambi as bmb

    columns = data.columns.drop("y")
    terms = " + ".join(columns)
    formula = bmb.Formula(f"y ~ {terms}", f"sigma ~ {terms}")
    # Bambi models log σ, whose coefficients are half those of log σ².
    location, sigma = (dict.fromkeys(columns, bmb.Prior("Laplace", mu=0, b=b)) for b in (0.4, 0.2))
    priors = location | {"nu": 4, "sigma": sigma}
    model = bmb.Model(formula, data, family="t", priors=priors)
    draws = model.fit(
        inference_method="nutpie", chains=4, random_seed=next(SEEDS), progressbar=False
    )
    ess = az.ess(draws)
    least = min(float(value.min()) for value in ess.data_vars.values())
    return least / draws.posterior.attrs["sampling_time"] if per_second else least


def bambi_sampling(data):
    return bambi(data, per_second=True)


def ngboost(data):
    """Return the mean log-density of the rows marked ``test``, with early stopping."""
    from ngboost import NGBRegressor

    train, test = (data[data["test"] == k].drop(columns="test") for k in (0, 1))
    settings = {"validation_fraction": 0.2, "early_stopping_rounds": 50, "random_state": 0}
    fit = NGBRegressor(n_estimators=2000, verbose=False, **settings)
    fit.fit(train.drop(columns="y").values, train["y"].values)
    found = fit.pred_dist(test.drop(columns="y").values, max_iter=fit.best_val_loss_itr + 1)
    return found.logpdf(test["y"].values).mean()


def statsmodels(data):
    """Return the log-likelihood of a negative binomial fit, by Newton's method, its quickest."""
    from statsmodels.discrete.discrete_model import NegativeBinomial

    x = np.column_stack([np.ones(len(data)), data.filter(like="x")])
    return NegativeBinomial(data["y"].values, x).fit(method="newton", disp=0).llf


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    work, data, runs = globals()[sys.argv[1]], pd.read_csv(sys.argv[2]), []
    try:
        for _ in range(1 + int(sys.argv[3])):
            start = time.perf_counter()
            answer = work(data)
            runs.append((time.perf_counter() - start, answer))
    except ModuleNotFoundError:
        sys.exit(3)
    print(*np.median(runs[1:] or runs, axis=0))
