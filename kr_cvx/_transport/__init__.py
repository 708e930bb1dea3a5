"""The generalised Kantorovich-Rubinstein norm."""

from kr_cvx._transport.decomposition import Decomposition
from kr_cvx._transport.norm import KRNorm

__all__ = ["Decomposition", "KRNorm"]
