"""Distributionally robust optimisation as differentiable PyTorch layers.

The names listed here are the whole public surface.
"""

from ._errors import EmptySetError, InfeasibleError, InputError, SolverError, TooLargeError
from ._layers.layer import RobustDecision, RobustPortfolio
from ._problem.ambiguity.empirical import Empirical
from ._problem.ambiguity.linear_crso import LinearCRSO
from ._problem.ambiguity.moment import Moment
from ._problem.ambiguity.rank_crso import RankCRSO
from ._problem.ambiguity.wasserstein import Wasserstein
from ._problem.constraints import Constraints
from ._problem.losses import CVaR, MeanCVaR, Newsvendor, PiecewiseAffine, PiecewiseUtility
from ._solution import Solution, Status, WorstCase
