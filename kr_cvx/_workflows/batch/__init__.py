"""Many problems or many distances at once, on any executor. See docs/batches.md."""

from kr_cvx._workflows.batch.distances import pairwise_distances
from kr_cvx._workflows.batch.solutions import Failure, solve_many

__all__ = ["Failure", "pairwise_distances", "solve_many"]
