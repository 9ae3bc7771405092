"""Tables for a paper, which put several fits or counterfactuals side by side."""

from ctnpl_sm.reporting.arranging import table
from ctnpl_sm.reporting.layout import JournalTable

__all__ = ["JournalTable", "table"]
