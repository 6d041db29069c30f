"""NUTS for a density in NumPy that is roughly a standard normal."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag

from bayesmr import __version__
from bayesmr.common.compat import InferenceData, get_group, set_group
from bayesmr.common.parallel import Workers
from bayesmr.common.threads import serial_blas
from bayesmr.pymc.potential import Function, potential
from bayesmr.pymc.sampling import run_chains

_TUNE = 100  # only the step size is left to tune


def sample_near_standard(
    density: Function, identity: Any, size: int, shape: tuple[int, int],
    rng: np.random.Generator, workers: Workers,
) -> InferenceData:  # fmt: skip
    """The variable is ``x``. The chains start apart, so that R-hat means something."""
    with pm.Model(model=None) as model:
        pm.Potential("density", potential(density, [identity], pm.Flat("x", shape=size)))
    options = {
        "step": pm.NUTS(
            potential=QuadPotentialDiag(np.ones(size)), target_accept=0.85, model=model
        ),
        "initvals": [{"x": start} for start in rng.normal(0, 0.5, (shape[0], size))],
    }
    with serial_blas():
        idata = run_chains(model, shape, _TUNE, rng, workers, options)
    attrs = {"sampler": "nuts", "sampler_note": f"the model has {size} free parameters"}
    posterior = get_group(idata, "posterior").assign_attrs(attrs, bayesmr_version=__version__)
    set_group(idata, "posterior", posterior)
    return idata
