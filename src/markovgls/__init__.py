"""Regression with correlated noise at large n, by Markov approximation of the covariance.

The method is that of Brimkulov, Jumabaeva and Baryktabasov, "Accuracy of Discrete Markov
Approximation in the Problems of Estimation of Random Field Characteristics".
"""

from . import design
from ._accuracy import Accuracy, accuracy
from ._covariance.arima import ARIMA, ARMA
from ._covariance.base import Covariance
from ._covariance.brownian import Brownian
from ._covariance.continuous import (
    Exponential,
    Gaussian,
    Matern,
    RationalQuadratic,
    Spherical,
    White,
)
from ._covariance.custom import Function, MatrixFunction, Stationary
from ._covariance.cyclic import Cosine, Oscillator, Periodic
from ._covariance.panels import Constant, Random, Unstructured
from ._covariance.power_law import PowerLaw
from ._covariance.rotated import Rotated
from ._covariance.scales import ScaleBy, ScaleExp, ScalePower
from ._covariance.stored import Banded
from ._covariance.vector import VAR, Coupling
from ._curve_fit import curve_fit
from ._each import fit_each
from ._estimation.likelihood import Likelihood
from ._factor import Factor, factor, precision_banded
from ._fit import Estimator, fit
from ._formula import from_formula
from ._results.comparison import Comparison
from ._results.fits import Fits
from ._results.hypothesis import TTest, WaldTest
from ._results.result import Filtered, LeftOut, Result
from ._results.scans import Scan
from ._results.several import average, compare
from ._results.summary import Summary
from ._runtime.config import __version__, get_include, show_config
from ._runtime.dispatch import kernels as _lane_kernels
from ._runtime.errors import AccuracyWarning, NotPositiveDefiniteError, RankDeficientError
from ._runtime.pickling import pickle_by_public_name as _pickle_by_public_name
from ._runtime.pickling import restore as _restore  # noqa: F401
from ._streaming.dask import fit_dask
from ._streaming.stream import Stream

__all__ = [
    "ARIMA",
    "ARMA",
    "VAR",
    "Accuracy",
    "AccuracyWarning",
    "Banded",
    "Brownian",
    "Comparison",
    "Constant",
    "Cosine",
    "Coupling",
    "Covariance",
    "Estimator",
    "Exponential",
    "Factor",
    "Filtered",
    "Fits",
    "Function",
    "Gaussian",
    "LeftOut",
    "Likelihood",
    "Matern",
    "MatrixFunction",
    "NotPositiveDefiniteError",
    "Oscillator",
    "Periodic",
    "PowerLaw",
    "Random",
    "RankDeficientError",
    "RationalQuadratic",
    "Result",
    "Rotated",
    "ScaleBy",
    "ScaleExp",
    "ScalePower",
    "Scan",
    "Spherical",
    "Stationary",
    "Stream",
    "Summary",
    "TTest",
    "Unstructured",
    "WaldTest",
    "White",
    "__version__",
    "accuracy",
    "average",
    "compare",
    "curve_fit",
    "design",
    "factor",
    "fit",
    "fit_dask",
    "fit_each",
    "from_formula",
    "get_include",
    "precision_banded",
    "show_config",
]

_C_API = _lane_kernels.capsule

_pickle_by_public_name(globals()[_name] for _name in __all__)
