"""Unknown numbers of arrival and behavioural groups, on data simulated at the sandpipers' size.

    python benchmarks/stopover.py [--chains 4] [--warmup 500] [--draws 1000] [--seed 1]

The study is that of Matechou et al. (2016): 38 days, of which 11 are for capture and 18 for
resighting and counts, with 60,000 birds of which about 500 are marked. Needs Linux or macOS.
"""

import argparse
import resource
import sys
import time
import warnings

import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import hmmcr

DAYS = "cr-crrc-rrcr-crr-crrc-rcr-rcr-rc-rrc-r"
TRUTH = {
    "N": 60_000,
    "arrival_mean": [2.5, 6, 9.5, 13, 16.5, 20, 24, 27.5, 31, 35],
    "arrival_sd": [1.6, 1.4, 1.2, 1.1, 1.0, 0.9, 0.8, 0.8, 0.9, 1.4],
    "arrival_share": [0.06, 0.09, 0.14, 0.08, 0.17, 0.12, 0.15, 0.08, 0.07, 0.04],
    "pi": [0.8, 0.2],
    "beta_phi": [0.0, 3.6, -0.06, -0.015],  # two groups, then a day of the season and of the stay
    "beta_p": [-5.1, 0.3, -0.3, 0.05],  # the first site, two others, and an hour of netting
    "resight": 0.3,
}
FORMULAS = {"phi": "~ 0 + mixture + Time + Age", "p": "~ site + effort"}


def simulate(seed):
    sampling = np.array([{"c": "capture", "r": "resight", "-": "none"}[day] for day in DAYS])
    is_capture = sampling == "capture"
    occasions = {
        "sampling": sampling,
        "site": np.where(is_capture, np.array(list("ABC"))[is_capture.cumsum() % 3], None),
        "effort": np.where(is_capture, 6 + 7 * is_capture.cumsum() % 10, np.nan),
    }
    model = hmmcr.stopover(**FORMULAS, arrival_groups=10, unmarked=True)
    return hmmcr.simulate(model, hmmcr.Design(len(DAYS), occasions=occasions), TRUTH, seed=seed)


def unknown_model():
    """The paper's priors on both numbers and on N."""
    return hmmcr.stopover(
        **FORMULAS,
        arrival_groups=range(1, 21),
        mixtures={number: stats.poisson.pmf(number - 1, 1) for number in range(1, 6)},
        priors={
            "N": dist.Normal(55_000, 10_000),
            "beta_phi": dist.Normal(0, 2.5),
            "beta_phi[Time]": dist.Normal(0, 0.1),
            "beta_phi[Age]": dist.Normal(0, 0.1),
            "beta_p[Intercept]": dist.Normal(-4, 2),
        },
    )


def true_entry():
    days = np.arange(1, len(DAYS))[:, None]
    arrived = special.ndtr((days - TRUTH["arrival_mean"]) / TRUTH["arrival_sd"])
    return np.diff(arrived @ TRUTH["arrival_share"], prepend=0, append=1)


def recovery(fit):
    def interval(row, digits):
        return "{:,.{d}f} ({:,.{d}f} to {:,.{d}f})".format(
            row["estimate"], row["lower"], row["upper"], d=digits
        )

    def by_chain(values, digits):
        return ", ".join(f"{value:,.{digits}f}" for value in values)

    entry, truth = fit.estimates("entry"), true_entry()
    covered = ((entry["lower"] <= truth) & (truth <= entry["upper"])).sum()
    errors = entry["estimate"] - truth
    groups, two = fit.number_of("mixtures"), fit.given(mixtures=2)
    rows = {
        "Super-population, true 60,000": interval(fit.estimates("N").iloc[0], 0),
        "Its mean in each chain": by_chain(fit.draws("N").mean((1, 2)), 0),
        "Days whose true arrival is in the 95% interval": f"{covered} of {len(DAYS)}",
        "Largest error of cumulative arrival": f"{abs(errors.cumsum()).max():.3f}",
        "Arrival groups, true 10": interval(fit.estimates("num_arrival_groups").iloc[0], 1),
        "Their mean number in each chain": by_chain(
            fit.draws("num_arrival_groups").mean((1, 2)), 1
        ),
        "Chance of 1, 2, 3 behavioural groups, true 2": by_chain(groups["posterior"][:3], 2),
        "Chance of 2 in each chain": by_chain(groups.filter(like="chain").loc[2], 2),
        "Share of short stayers given 2, true 0.80": interval(two.estimates("pi").iloc[0], 2),
    }
    for name in ("N", "entry", "duration", "num_arrival_groups", "num_mixtures"):
        table = fit.summary(name)
        rows[f"Largest R-hat, least effective draws of {name}"] = (
            f"{table['r_hat'].max():.3f}, {table['ess'].min():,.0f}"
        )
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in {"chains": 4, "warmup": 500, "draws": 1000, "seed": 1}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = vars(parser.parse_args())

    data = simulate(options["seed"])
    wall, cpu = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(action="ignore", category=hmmcr.HmmcrWarning):
        fit = hmmcr.fit(unknown_model(), data, target_accept=0.8, max_tree_depth=8, **options)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    rows = {"Birds marked": f"{data.num_animals}", **recovery(fit)}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    rows |= {
        "Fit, with compilation": f"{wall:.0f} s wall, {cpu:.0f} s CPU",
        "Peak memory": f"{peak / (1e6 if sys.platform == 'darwin' else 1e3):.0f} MB",
    }
    print("| Quantity | Result |\n| --- | --- |")
    print("\n".join(f"| {name} | {value} |" for name, value in rows.items()))
    print("".join(f"\nWarning: {text}" for text in fit.warnings))


if __name__ == "__main__":
    main()
