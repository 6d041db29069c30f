"""The PyMC layer: Ops, distributions, priors and the sampler."""
