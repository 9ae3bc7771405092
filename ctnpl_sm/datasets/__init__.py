"""Public data sets on entry, exit and replacement, each fetched from its own repository as a tidy table."""

from ctnpl_sm.datasets.dataset import Dataset
from ctnpl_sm.datasets.loading import load

__all__ = ["Dataset", "load"]
