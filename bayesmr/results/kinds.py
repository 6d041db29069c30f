"""Which class fits which data."""

from bayesmr.inputs.hurdle import Hurdle
from bayesmr.inputs.several import Several
from bayesmr.inputs.source import Source
from bayesmr.results.hurdle import HurdleFit
from bayesmr.results.result import Fit
from bayesmr.results.several import JointFit


def kind_of_fit(data: Source) -> type[Fit]:
    return HurdleFit if isinstance(data, Hurdle) else JointFit if isinstance(data, Several) else Fit
