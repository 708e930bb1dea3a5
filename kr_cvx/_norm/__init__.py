"""The generalised Kantorovich-Rubinstein norm."""

from kr_cvx._norm.norm import KRNorm

__all__ = ["KRNorm"]
