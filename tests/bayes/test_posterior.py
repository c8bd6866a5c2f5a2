import itertools
from itertools import cycle

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from compiled import assert_agrees_with_pymc, target_of
from examples import crossing, gumbel
from helpers import (
    FAMILIES,
    KINDS,
    generator,
    model_of,
    quiet,
    scale_of,
    seed,
    short_sample,
    within,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import bayesjoint as bj
from bayesjoint.bayes import diagnostics
from bayesjoint.bayes.draws import Draws
from bayesjoint.compile import callback
from bayesjoint.optimize.recipes.mixture.relabel import relabel


def evaluate(model, outputs, point):
    """Evaluate without Numba, which is quicker for a single point."""
    outputs = model.replace_rvs_by_values(outputs)
    function = model.compile_fn(
        outputs, inputs=model.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    return function(point)


def point_at(model, prior, theta):
    built = model._graph(model._prior(prior))
    return built.point(theta)


@pytest.fixture(scope="module")
def post(shared_rows):
    return model_of("joint", shared_rows).sample(
        "normal", seed=seed(1), draws=1000, posterior_predictive=True
    )


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_the_lasso_fit_is_the_mode_of_its_prior(data, kind, standardize):
    data[["y", "mixed"]] += (data.g == "u").values[:, None]
    model = model_of(kind, data, "a + b + d + g")
    fit = model.fit("lasso", tau=0.04, standardize=standardize)
    pymc, point = model.to_pymc(fit.prior), point_at(model, fit.prior, fit.prior.theta)
    penalties = [p for p in pymc.potentials if p.name.endswith("_penalty")]
    outputs = [pymc.logp(jacobian=False), sum(penalties), *(pymc[name] for name in fit.params)]
    logp, penalty, *params = evaluate(pymc, outputs, point)
    assert_allclose(logp - penalty, fit.loglik)
    assert penalty < 0
    for found, name in zip(params, fit.params, strict=True):
        assert_allclose(found, fit.params[name], atol=1e-10)
    # PyMC takes |x|' as 0 at 0, so there the gradient is the likelihood's, and within the rate.
    gradient = evaluate(pymc, [pymc.dlogp(jacobian=False)], point)[0]
    zero = fit.prior.theta == 0
    zero &= fit.prior.rates > 0
    assert zero.any()
    assert (np.abs(gradient[zero]) <= fit.prior.rates[zero]).all()
    assert_allclose(gradient[~zero], 0, atol=1e-4)


@pytest.mark.parametrize(
    ("family", "prior"),
    list(zip([*FAMILIES, bj.Family(gumbel)], cycle(["horseshoe", "laplace", "normal"]))),
)
def test_both_engines_have_one_likelihood(data, family, prior):
    rows = data.assign(y=within(family, data.y))
    model = bj.Model("y ~ a + g", rows, family, **scale_of(family, "c"))
    objective = model._objective("canonical")
    theta = generator().uniform(0.1, 0.5, objective.size)
    pymc = model.to_pymc(prior)
    loglik, theta = evaluate(
        pymc, [pymc.observedlogp, pymc["theta"]], point_at(model, prior, theta)
    )
    assert_allclose(loglik, -200 * objective.evaluate(theta).loss)


def test_the_posterior_agrees_with_quadrature():
    y = generator().normal(3, 2, 12)
    post = bj.Model("y ~ 1", {"y": y}).sample(seed=seed(), draws=2000)
    centre = np.median(y)
    spread = 1.4826 * np.median(np.abs(y - centre))
    mu, scale = np.meshgrid(np.linspace(-3, 9, 300), np.linspace(-3, 5, 300))
    logp = stats.norm.logpdf(y[:, None, None], mu, np.exp(scale / 2)).sum(axis=0)
    weights = special.softmax(
        logp
        + stats.norm.logpdf(mu, centre, 5 * spread)
        + stats.norm.logpdf(scale, 2 * np.log(spread), 3)
    )
    table, means = post.summary(), np.array([(weights * mu).sum(), (weights * scale).sum()])
    assert (np.abs(table["mean"] - means) < 4 * table["sd"] / np.sqrt(table["ess_bulk"])).all()
    assert_allclose(table["sd"].iloc[0] ** 2, (weights * (mu - means[0]) ** 2).sum(), rtol=0.1)


def test_arviz_takes_idata_as_it_is(post):
    assert az.summary(post.idata).shape[0] == len(post.summary()) == 7
    with quiet(UserWarning):  # whether a Pareto k is high depends on the chain
        theirs, ours = az.loo(post.idata, pointwise=True), bj.compare({"post": post}).iloc[0]
    # ArviZ takes the draws' efficiency otherwise, and so smooths a tail of another length.
    assert_allclose([theirs.elpd, theirs.se], ours[["elpd", "se"]].astype(float), atol=0.2)
    assert list(az.compare({"a": post.idata, "b": post.idata}).index) == ["a", "b"]
    for plot in (az.plot_forest, az.plot_ppc_dist, az.plot_loo_pit):
        assert plot(post.idata, backend="matplotlib").viz["figure"].item().axes
    plt.close("all")


def test_predictions_average_over_the_draws(post, data):
    draws, new = post.idata["posterior"].to_dataset().stack(s=["chain", "draw"]), data[:3]
    given = (
        np.column_stack([np.ones(3), new[["a", "b", "d"]]]) @ draws["location"].values,
        np.column_stack([np.ones(3), new.c]) @ draws["scale"].values,
        draws["skew"].values,
        5,
    )
    family = bj.FAMILIES["skew_t_normal"]
    logpdf, means = family.logpdf(new.y.values[:, None], *given), family.mean(*given)
    assert_allclose(post.idata["log_likelihood"]["y"][..., :3].values.reshape(-1, 3).T, logpdf)
    assert_allclose(post.logpdf(new), np.log(np.exp(logpdf).mean(axis=1)))
    assert_allclose(
        post.predict(new, interval=0.8),
        [means.mean(axis=1), *np.quantile(means, [0.1, 0.9], axis=1)],
    )
    assert_allclose(
        post.predict(new, "sd") ** 2, (family.sd(*given) ** 2).mean(axis=1) + means.var(axis=1)
    )
    estimate, lower, upper = post.predict(new, "quantile", 0.9, interval=0.9)
    below = family.cdf(estimate[:, None], *given)  # the quantile itself rests on 400 of the draws
    assert (np.abs(below.mean(axis=1) - 0.9) < 5 * below.std(axis=1) / np.sqrt(400)).all()
    assert ((lower < estimate) & (estimate < upper)).all()


def test_agreement(post, data):
    fit = model_of("joint", data).fit()
    table = bj.agreement(fit, post)
    assert list(table) == ["map", "selected", "mean", "lower", "upper", "r_hat", "ess_bulk"]
    draws = post.idata["posterior"]["location"].sel(location_term="a")
    assert_allclose(
        table.loc[("location", "a"), ["lower", "upper"]].astype(float),
        np.quantile(draws, [0.05, 0.95]),
    )
    assert_allclose(table["r_hat"], az.summary(post.idata, round_to="none")["r_hat"])
    assert_array_equal(table["selected"], fit.summary()["estimate"] != 0)
    with pytest.raises(ValueError, match="different models"):
        bj.agreement(model_of("lognormal", data).fit(), post)


def test_seeds_and_new_data_compile_nothing(post, data, monkeypatch, capfd):
    monkeypatch.setattr(callback, "compile_pymc", None)
    monkeypatch.setattr(nutpie, "compile_pymc_model", None)
    model = model_of("joint", data[:120].assign(y=-data.y))
    one, two, other = (short_sample(model, seed=s) for s in (seed(2), generator(2), seed(3)))
    assert one.idata["posterior"].equals(two.idata["posterior"])
    assert not one.params.equals(other.params)
    assert one.params["location"].sel(location_term="a") < -1.5
    assert capfd.readouterr() == ("", "")  # no progress bar without a terminal


def test_doubts_are_worded(post, data):
    model = model_of("joint", data)
    with pytest.warns(bj.SamplingWarning) as caught:
        model.sample("normal", draws=50, tune=100, seed=seed(), target_accept=0.05)
    assert all(
        any(words in str(w.message) for w in caught) for words in ("diverged", "effective sample")
    )
    objective = model._objective("canonical")
    theta = generator().normal(size=(4, 500, 7))
    theta[:, :, -1] += [[3], [3], [-3], [-3]]
    split = Draws(objective, theta, post.idata["sample_stats"].to_dataset(), post.settings)
    assert any("different modes of skewness" in note for note in diagnostics.notes_on(split))
    assert diagnostics.retry(split)["thin"] > 1


def test_priors_by_part_keep_and_prior_draws(data):
    class Tiny(bj.Prior):
        def coefficients(self, part):
            return pm.Uniform(part.name + "_tiny", -1e-3, 1e-3, shape=len(part.term))

    model = bj.Model("y ~ a + b", data, "student_t", scale="c")
    prior = {"location": Tiny(), "scale": bj.Laplace(rate=10)}
    assert "Laplace(rate=10)" in model.priors(prior)["scale"]
    assert "Horseshoe" in repr(model)
    drawn = model.sample_prior(prior, draws=2000, keep="a", seed=seed())
    sd = drawn["prior"].to_dataset().std(["chain", "draw"])
    assert sd["location"][2] < 0.01 < 1 < sd["location"][1]
    assert_allclose(sd["scale"][1] * data.c.std(), np.sqrt(2) / 10, rtol=0.1)
    assert drawn["prior_predictive"]["y"].shape == (1, 2000, 200)
    with pytest.raises(ValueError, match="'skew' is unknown"):
        model.sample({"skew": "normal"})


def test_the_horseshoe_shrinks_noise_in_a_family_of_ones_own(data):
    data["y"] = stats.gumbel_r.rvs(2 * data.a, random_state=seed())
    model = bj.Model("y ~ a + b + c + d", data, bj.Family(gumbel))
    post, fit = short_sample(model, "horseshoe", draws=300), model.fit(None)
    assert_allclose(post.params["location"][1], fit.params["location"][1], atol=0.05)
    assert (
        np.abs(post.params["location"][2:]).sum() < 0.8 * np.abs(fit.params["location"][2:]).sum()
    )


def test_explicit_indicators_sum_to_the_marginal_model():
    frame = {"y": [0.1, 2.0, -0.4, 3.0, 1.0], "x": [0, 1, 0, 2, 1]}
    model = bj.Model("y ~ 1", frame, "skew_normal", components=2, gate="x")
    point = point_at(model, "normal", np.linspace(-1, 1, 8))
    explicit, marginal = model.to_pymc("normal", indicators=True), model.to_pymc("normal")
    logp = explicit.compile_logp(mode="FAST_COMPILE")
    terms = [logp(point | {"indicator": np.array(z)}) for z in itertools.product((0, 1), repeat=5)]
    assert_allclose(special.logsumexp(terms), evaluate(marginal, [marginal.logp()], point)[0])


def test_relabelling_undoes_any_permutation(data):
    mixture = bj.Model("y ~ a", data, components=3, gate="b")._objective("canonical")
    rng = generator()
    centre = rng.normal(size=mixture.size)
    draws = centre + 0.05 * rng.normal(size=(200, mixture.size))
    shuffled = mixture.layout.permuted(draws, np.array([rng.permutation(3) for _ in draws]))
    assert_allclose(mixture.evaluate(shuffled[0]).loss, mixture.evaluate(draws[0]).loss)
    assert_allclose(relabel(mixture, shuffled, centre), draws, atol=1e-12)


def test_mixture_posterior():
    model = bj.Model("y ~ x", crossing(), components=2)
    post, fit = short_sample(model, "laplace", draws=400, indicators=True), model.fit()
    assert_allclose(post.params["location"][:, 1], fit.params["location"][:, 1], atol=0.05)
    assert_allclose(
        post.idata["posterior"]["indicator"].mean(["chain", "draw"]),
        post.membership()[:, 1],
        atol=0.08,
    )
    assert post.idata["log_likelihood"]["y"].shape == (2, 400, 200)
    assert_agrees_with_pymc(*target_of(model, "laplace"))
    with quiet(bj.SamplingWarning):  # whether a Pareto k is high depends on the chain
        table = bj.compare({"post": post, "fit": fit}, folds=4)
    assert -table["elpd_diff"].iloc[1] < 3 + 4 * table["dse"].iloc[1]


@pytest.mark.parametrize("prior", ["laplace", "horseshoe"])
def test_multivariate_posterior(data, prior):
    model = model_of("multivariate", data)
    post, fit = short_sample(model, prior, draws=300), model.fit(None)
    table = bj.agreement(fit, post)
    assert (np.abs(table["map"] - table["mean"]) < 1.5 * fit.summary()["se"]).all()
    assert np.linalg.eigvalsh(post.idata["posterior"]["precision"]).min() > 0
    assert post.idata["log_likelihood"]["y"].shape == (2, 300, 200)
    assert post.predict(data[:4], "quantile", [0.1, 0.5, 0.9]).shape == (4, 2, 3)


@pytest.mark.parametrize(
    ("kind", "prior"),
    [
        ("joint", "normal"),
        ("multivariate", "horseshoe"),
        ("multivariate", "laplace"),
        ("kernel", "normal"),
    ],
)
def test_the_callback_agrees_with_pymc(data, kind, prior):
    assert_agrees_with_pymc(*target_of(model_of(kind, data), prior))


def test_the_jacobian_of_the_precision_matrix():
    from helpers import numeric_gradient

    from bayesjoint.bayes.priors.precision import _PositiveDefinite

    transform, x = _PositiveDefinite(3), pt.dvector()
    function = pm.compile(
        [x], [transform.backward(x), transform.log_jac_det(x)], mode="FAST_COMPILE"
    )
    at = generator().normal(size=6)
    assert_allclose(
        function(at)[1], np.linalg.slogdet(numeric_gradient(lambda v: function(v)[0], at))[1]
    )


def test_kernel_pseudo_posterior(data):
    model = model_of("kernel", data)
    post, fit = short_sample(model), model.fit(None)
    assert "Pseudo-posterior" in repr(post)
    assert "log_likelihood" not in post.idata
    assert (np.abs(post.params - fit.params) < 1.5 * fit.se)["location"].all()
    with quiet():
        table = bj.compare({"post": post, "fit": fit}, folds=2)
    assert_array_equal(table["method"], "2-fold cv")
    assert table.loc["post", "elpd"] < post.logpdf().sum()


def test_compare_mixes_engines_and_families(post, data):
    results = {
        "post": post,
        "fit": model_of("joint", data).fit(),
        "poor": bj.Model("y ~ a", data, "lognormal").fit(),
    }
    with quiet():  # whether a Pareto k is high depends on the chain
        table = bj.compare(results)
    assert table.index[-1] == "poor"
    assert table.loc[["post", "fit"], "method"].tolist() == ["psis-loo", "10-fold cv"]
    assert_allclose(table["elpd_diff"], table["elpd"] - table["elpd"].max())
    assert table["dse"].iloc[0] == 0 < table["dse"].iloc[1] < table["se"].iloc[1]
    for other, message in (
        (data[1:], "different rows"),
        (data.assign(y=data.mixed), "different responses"),
    ):
        with pytest.raises(ValueError, match=message):
            bj.compare({"post": post, "other": bj.Model("y ~ a", other).fit()})


def test_compare_refits_and_retunes_without_each_row(data):
    rows = data[:25]
    expected = [
        bj.Model("y ~ a + b + d", rows.drop(i)).fit("lasso").logpdf(rows.loc[[i]])
        for i in rows.index
    ]
    table = bj.compare({"fit": bj.Model("y ~ a + b + d", rows).fit("lasso")})
    assert_allclose(
        table[["elpd", "se"]].values[0], [np.sum(expected), 5 * np.std(expected, ddof=1)]
    )
    assert table["method"].item() == "loo-cv"


def test_a_high_pareto_k_is_flagged():
    y = np.append(generator().normal(size=20), 40)
    post = bj.Model("y ~ 1", {"y": y}).sample(seed=seed())
    with pytest.warns(bj.SamplingWarning, match="Pareto k.*row 20"):
        assert bj.compare({"post": post})["high_k"].item() == 1


def test_a_saved_posterior(post, data, tmp_path):
    post.save(tmp_path / "post.nc")
    loaded = bj.load(tmp_path / "post.nc")
    assert_array_equal(loaded.predict(data[:5]), post.predict(data[:5]))
    assert repr(loaded) == repr(post)
    assert az.loo(az.from_netcdf(tmp_path / "post.nc")).elpd == az.loo(post.idata).elpd
    xr.testing.assert_equal(loaded.idata, post.idata)


def test_a_weighted_row_is_left_out_whole_by_both_engines():
    """The errors are uniform, so that no row sways the posterior."""
    y, w = generator().uniform(size=50), np.tile([1, 3], 25)
    model = bj.Model("y ~ 1", {"y": y}, weights=w)
    with quiet(UserWarning):
        post = model.sample(seed=seed(), draws=4000)
        elpd = bj.compare({"post": post, "fit": model.fit()})["elpd"]
        one_case_left_out = az.loo(post.idata, pointwise=True).elpd_i.values @ w
    assert abs(elpd["post"] - elpd["fit"]) < abs(one_case_left_out - elpd["post"])


@pytest.mark.parametrize("family", ["student_t", "skew_t"])
def test_a_fits_prior_holds_nu_where_the_fit_did(data, family, tmp_path):
    model = bj.Model("y + other ~ a + b + d", data, family)
    with quiet(bj.FitWarning):
        model.fit("lasso", tau=0.04, tau_precision=0.04).save(tmp_path / "fit.nc")
    fit = bj.load(tmp_path / "fit.nc")
    pymc, point = model.to_pymc(fit.prior), point_at(model, fit.prior, fit.prior.theta)
    gradient, nu = evaluate(pymc, [pymc.dlogp(jacobian=False), pymc["nu"]], point)
    assert_allclose(nu, fit.params["nu"])
    free = np.concatenate([value.ravel() for value in point.values()]) != 0
    assert_allclose(gradient[free], 0, atol=1e-3)
    assert "held" in model.priors(fit.prior)["nu"]


def test_a_fits_prior_belongs_to_its_model(data):
    prior = bj.Model("y ~ a", data).fit("lasso").prior
    assert isinstance(prior, bj.Laplace)
    for other in (
        bj.Model("y ~ a", data, "student_t", nu=4),
        bj.Model("y ~ a", data.assign(a=2 * data.a)),
    ):
        with pytest.raises(ValueError, match="different model"):
            other.to_pymc(prior)


@pytest.mark.parametrize("prior", ["horseshoe", "laplace"])
def test_centring_changes_coordinates_and_not_the_posterior(data, prior):
    model = bj.Model("y ~ a + d", data.assign(y=data.y + 9 * data.a))
    built = model._graph(model._prior(prior))
    theta, found = model.fit(None).objective_terms["theta"], []
    for _ in range(2):
        point, pymc = built.point(theta), built.model
        z = pymc.rvs_to_values[pymc["location_z"]]
        slopes = pymc.replace_rvs_by_values([pymc["theta"]])[0][1:3]
        log_jacobian = pt.log(pt.grad(slopes.sum(), z)).sum()
        found.append(np.hstack(evaluate(pymc, [pymc.logp() - log_jacobian, slopes], point)))
        built.centre(theta)
    assert built.blocks[0].centred.get_value().tolist() == [1, 0]
    assert_allclose(*found)


@pytest.mark.parametrize("kind", ["joint", "mixture"])
def test_whitening_changes_coordinates_and_not_the_posterior(data, kind):
    from bayesjoint.bayes import graph
    from bayesjoint.bayes.nuts import whitening

    model, rng = model_of(kind, data[:60], "a + g", family="student_t", nu=None), generator()
    prior = model._prior("horseshoe", "scale.c")
    plain = model._graph(prior)
    size, found = plain.objective.size, []
    root = rng.normal(size=(size, size))
    guide = whitening.Guide(9 * root @ root.T, rng.normal(size=size), np.zeros(size))
    white = graph.build(plain.objective, prior, guide=guide)
    for block in plain.blocks:  # so that its variables are θ itself
        if block.centred is not None:
            block.centred.set_value(np.ones(len(block.centred_at)))
    outputs = [white.model.logp(), *white.model.replace_rvs_by_values([white.model["theta"]])]
    function = white.model.compile_fn(outputs, inputs=white.model.value_vars, mode="FAST_COMPILE")
    for _ in range(2):
        point = {k: rng.normal(0, 0.3, v.shape) for k, v in white.point(guide.theta).items()}
        point["whitened"] /= 3
        logp, theta = function(point)
        moved = [function(point | {"whitened": point["whitened"] + e})[1] for e in np.eye(size)]
        same = {k: point.get(k, v) for k, v in plain.point(theta).items()}
        logs = theta[plain.objective.layout.part("nu")]  # which `point` would clip
        same |= dict(zip([k for k in same if k.startswith("nu")], logs, strict=True))
        log_jacobian = np.linalg.slogdet(moved - theta)[1]
        found.append(logp - log_jacobian - evaluate(plain.model, [plain.model.logp()], same)[0])
    assert_allclose(*found)
