"""What estimation does otherwise when part of the state is unseen.

Importing the package registers, for a `LatentLikelihood`, its first stage, its search, its adviser and its summary of
the sample.
"""

from ctnpl_sm.estimation.hidden import adviser, sample, search

__all__ = ["adviser", "sample", "search"]
