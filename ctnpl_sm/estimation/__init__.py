"""Arrays in, an estimate out: first stages, the search, covariances and the bootstrap."""

from ctnpl_sm.estimation import hidden

__all__ = ["hidden"]
