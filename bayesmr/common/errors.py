"""The package's exceptions and warnings."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]


class ParameterError(ValueError):
    """Parameter values that define no Gaussian. A sampler sees a log-density of -inf."""


class NotPositiveDefiniteError(ParameterError):
    """A matrix is indefinite, or singular to working precision."""


class UndeterminedError(ValueError):
    """The data are too few, or too alike, to estimate the model."""


class TooLargeError(MemoryError, ValueError):
    """The input would need more memory than this machine has."""


class ConvergenceWarning(UserWarning):
    """An optimiser or a sampler gave a result that should not be trusted as it is."""


class ResolutionWarning(UserWarning):
    """The data vary on a finer scale than the model can represent."""


class OutsideDomainWarning(UserWarning):
    """Some prediction points lie outside the model's domain. Their results are NaN."""


class ExtrapolationWarning(UserWarning):
    """Some prediction points lie far from the data. Their results are valid, but say little."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the user's line rather than at one of ours."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def keeping_the_draws(step: str) -> Iterator[None]:
    """For a step after sampling, whose failure must not cost the hours before it."""
    try:
        yield
    except Exception as error:
        warn(f"The draws are kept, but {step} failed: {error!r}", RuntimeWarning)
