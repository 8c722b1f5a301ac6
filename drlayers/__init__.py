"""Distributionally robust optimisation as differentiable PyTorch layers.

The names listed here, in `drlayers.extend` and in `drlayers.skfolio` are the whole public surface.
"""

from ._backends.interior.native.cpp import native_kernels
from ._calibration.calibrate import calibrate
from ._calibration.online import OnlineRadius
from ._calibration.report import Calibration
from ._data.reader import read_returns
from ._dependence import comonotonicity_distance, gaussian_copula_distances, rank_distance, spearman_footrule
from ._errors import EmptySetError, InfeasibleError, InputError, SolverError, TooLargeError
from ._layers.concave_loss import quadratic_worst_case
from ._layers.layer import RobustDecision, RobustPortfolio
from ._problem.ambiguity.divergence import Divergence
from ._problem.ambiguity.empirical import Empirical
from ._problem.ambiguity.linear_crso import LinearCRSO
from ._problem.ambiguity.moment import Moment
from ._problem.ambiguity.rank_crso import RankCRSO
from ._problem.ambiguity.wasserstein import Wasserstein
from ._problem.constraints import Constraints
from ._problem.estimator import Estimate, Estimator
from ._problem.losses import CVaR, MeanCVaR, Newsvendor, PiecewiseAffine, PiecewiseUtility, SumOfMaxima
from ._problem.risk import RiskLimit
from ._solution import Solution, Status, WorstCase
from ._tuning.tune import tune
from ._tuning.tuner import History, Tuner

__all__ = [
    "CVaR",
    "Calibration",
    "Constraints",
    "Divergence",
    "Empirical",
    "EmptySetError",
    "Estimate",
    "Estimator",
    "History",
    "InfeasibleError",
    "InputError",
    "LinearCRSO",
    "MeanCVaR",
    "Moment",
    "Newsvendor",
    "OnlineRadius",
    "PiecewiseAffine",
    "PiecewiseUtility",
    "RankCRSO",
    "RiskLimit",
    "RobustDecision",
    "RobustPortfolio",
    "Solution",
    "SolverError",
    "Status",
    "SumOfMaxima",
    "TooLargeError",
    "Tuner",
    "Wasserstein",
    "WorstCase",
    "calibrate",
    "comonotonicity_distance",
    "gaussian_copula_distances",
    "native_kernels",
    "quadratic_worst_case",
    "rank_distance",
    "read_returns",
    "spearman_footrule",
    "tune",
]
