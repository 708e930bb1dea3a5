"""The generalised Kantorovich-Rubinstein norm."""

from kr_cvx._norm.decomposition import Decomposition
from kr_cvx._norm.norm import KRNorm

__all__ = ["Decomposition", "KRNorm"]
