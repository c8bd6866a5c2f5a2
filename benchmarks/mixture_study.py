"""How often the starts find the right mode of the paper's mixture, and how well NUTS mixes."""

from replicate import Report
from tables.skew_normal_mixture import BETA, model, simulate, true_order


def mode(rng, n):
    def measure():
        # At any other mode some slope is off by a good part of its size, which is 0.8 or more.
        params = model(simulate(rng, n)).fit(None).params
        found = params["location"].values[true_order(params)]
        return {"right mode": abs(found - BETA).max() < 0.6}

    yield "maximum likelihood", measure


def mixing(rng, n):
    def measure():
        post = model(simulate(rng, n)).sample(seed=rng)
        table, divergent = post.summary(), post.idata["sample_stats"]["diverging"].sum()
        return {
            "largest R-hat": table["r_hat"].max(),
            "least ESS": table["ess_bulk"].min(),
            "divergent": divergent,
        }

    yield "horseshoe", measure


if __name__ == "__main__":
    report = Report(__doc__, "mixtures.md")
    report.study("mixture_mode", mode, {"n": [250]}, 200)
    report.study("mixture_mixing", mixing, {"n": [500]}, 1)
