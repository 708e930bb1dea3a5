"""Any convex CVXPY model over measures. Importing it loads CVXPY. Start at model.py."""

from kr_cvx._modelling.model import Model
from kr_cvx._modelling.variable import MeasureVariable

__all__ = ["MeasureVariable", "Model"]
