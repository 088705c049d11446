"""Every public name."""

import markovgls.design as design

from ._accuracy import Accuracy, accuracy
from ._config import __version__, get_include, show_config
from ._covariance.base import Covariance
from ._covariance.continuous import (
    Brownian,
    Cosine,
    Exponential,
    Gaussian,
    Matern,
    Oscillator,
    Periodic,
    RationalQuadratic,
    Spherical,
    White,
)
from ._covariance.custom import Function, MatrixFunction, Stationary
from ._covariance.lattice import ARMA, PowerLaw
from ._covariance.stored import Banded
from ._covariance.vector import VAR, Coupling
from ._dask import fit_dask
from ._errors import AccuracyWarning, NotPositiveDefiniteError, RankDeficientError
from ._factor import Factor, factor, precision_banded
from ._fit import Estimator, fit
from ._formula import from_formula
from ._hypothesis import WaldTest
from ._likelihood import Likelihood
from ._result import Filtered, Result
from ._stream import Stream
from ._summary import Summary

__all__ = [
    "ARMA",
    "VAR",
    "Accuracy",
    "AccuracyWarning",
    "Banded",
    "Brownian",
    "Cosine",
    "Coupling",
    "Covariance",
    "Estimator",
    "Exponential",
    "Factor",
    "Filtered",
    "Function",
    "Gaussian",
    "Likelihood",
    "Matern",
    "MatrixFunction",
    "NotPositiveDefiniteError",
    "Oscillator",
    "Periodic",
    "PowerLaw",
    "RankDeficientError",
    "RationalQuadratic",
    "Result",
    "Spherical",
    "Stationary",
    "Stream",
    "Summary",
    "WaldTest",
    "White",
    "__version__",
    "accuracy",
    "design",
    "factor",
    "fit",
    "fit_dask",
    "from_formula",
    "get_include",
    "precision_banded",
    "show_config",
]

# Pickles then name the public class, whichever private module holds it.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = "markovgls"
