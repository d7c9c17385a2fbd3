"""A Bayesian fit of the Nile's variances: NumPyro samples, and clgdsl gives the exact likelihood and its gradient.

It needs the package numpyro.
"""

from pathlib import Path

import jax
import numpyro
from numpyro.distributions import LogNormal
from numpyro.infer import MCMC, NUTS

import clgdsl

here = Path(__file__).parent
log_likelihood = clgdsl.load(here / "nile.clg").log_likelihood(here / "nile.csv")


def posterior() -> None:
    params = {name: numpyro.sample(name, LogNormal(8, 2)) for name in ("level_var", "noise_var")}
    numpyro.factor("data", log_likelihood(params))


sampler = MCMC(NUTS(posterior), num_warmup=300, num_samples=1000, progress_bar=False)
sampler.run(jax.random.key(0))
sampler.print_summary()
