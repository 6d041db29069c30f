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
    """An optimiser or a sampler gave a result that should not be trusted as it is.

    Examples
    --------
    >>> import warnings
    >>> issubclass(bmr.ConvergenceWarning, UserWarning)
    True
    >>> warnings.simplefilter("error", bmr.ConvergenceWarning)  # stop a script at a doubtful fit
    """


class ResolutionWarning(UserWarning):
    """The data vary on a finer scale than the model can represent.

    Examples
    --------
    >>> import warnings
    >>> X = np.linspace(0, 1, 200)
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     fit = bmr.fit(bmr.Lattice(X, nodes=4, levels=1), X, np.sin(60 * X), method="ml")
    >>> bmr.ResolutionWarning in [warning.category for warning in caught]
    True
    """


class OutsideDomainWarning(UserWarning):
    """Some prediction points lie outside the model's domain. Their results are NaN.

    Examples
    --------
    >>> import warnings
    >>> X, fixed = np.linspace(0, 1, 20), {"sigma": 1, "kappa": 1, "noise": 0.1}
    >>> fit = bmr.fit(bmr.Lattice(X, nodes=4, levels=1), X, X**2, fixed=fixed)
    >>> with warnings.catch_warnings(action="ignore", category=bmr.OutsideDomainWarning):
    ...     fit.predict([0.5, 9.0])["mean"].isnull().values
    array([False,  True])
    """


class ExtrapolationWarning(UserWarning):
    """A prediction or a total rests on little data.

    Some points lie far beyond the data, a few cells make most of a total, or the learned
    transform's floor at zero shapes the predictions.

    Examples
    --------
    >>> import warnings
    >>> X, fixed = np.linspace(0, 1, 20), {"sigma": 2, "ls": 0.2, "noise": 0.1}
    >>> fit = bmr.fit(bmr.Taper(X, 5), X, X**2, trend="none", fixed=fixed)
    >>> with warnings.catch_warnings(action="ignore", category=bmr.ExtrapolationWarning):
    ...     fit.predict([9.0])["sd"].values  # as uncertain as with no data
    array([2.])
    """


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
