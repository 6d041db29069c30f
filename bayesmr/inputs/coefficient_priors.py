"""A user's priors on the coefficients of the fixed effects."""

from collections.abc import Collection, Mapping

import numpy as np

from bayesmr.common.types import Array
from bayesmr.model.design import Design
from bayesmr.model.parameters import GivenPrior

_ALL = "beta"


def with_given_priors(
    design: Design, priors: Mapping[str, GivenPrior], parameters: Collection[str]
) -> tuple[Design, dict[str, GivenPrior]]:
    """The design under those of the priors that name coefficients, and the other priors."""
    sd, mean, others = design.prior_sd.copy(), design.prior_mean.copy(), {}
    for name in sorted(priors, key=lambda name: name != _ALL):  # a coefficient's own comes last
        prior = priors[name]
        if name in parameters or (columns := _columns(design, name, prior)) is None:
            others[name] = prior
            continue
        if prior.record is None or prior.record["distribution"] != "Normal":
            raise ValueError(
                f"priors[{name!r}] must be a pm.Normal.dist of numbers, because the coefficients "
                f"are integrated out; got {prior.description}. For another prior, write the mean "
                "yourself as the mu of a bmr.Field."
            )
        arguments = prior.record["arguments"]
        mean[columns], sd[columns] = arguments["mu"], arguments["sigma"]
    return design.with_priors(sd, mean), others


def _columns(design: Design, name: str, prior: GivenPrior) -> Array | None:
    """One prior for all the coefficients leaves a field's own trend as it is."""
    if name == _ALL and prior.shape == (design.width,):
        return np.arange(design.width)
    if name == _ALL:
        found = np.flatnonzero(np.isinf(design.prior_sd))
    else:
        found = np.flatnonzero([name in (own, f"{_ALL}[{own}]") for own in design.names])
    if not found.size and name.partition("[")[0] == _ALL:
        known = ", ".join(f"{_ALL}[{own}]" for own in design.names) or "none"
        raise ValueError(f"priors[{name!r}] names no coefficient. This model has {known}.")
    if found.size and prior.shape:
        whole = f", or of shape ({design.width},)" * (name == _ALL)
        raise ValueError(f"priors[{name!r}] must be a scalar{whole}, got shape {prior.shape}.")
    return found if found.size else None
