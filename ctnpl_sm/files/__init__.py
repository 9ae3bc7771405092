"""Saved results."""

from ctnpl_sm.files import dated
from ctnpl_sm.files.consistency import check_arrays, require
from ctnpl_sm.files.dated import DatedFormat
from ctnpl_sm.files.format import Saved, read_results, write_results
from ctnpl_sm.files.removal import (
    FEWEST_POOLED,
    Remover,
    anonymous,
    mix_only,
    on_table,
    remover_for,
    restored,
    unused_covariates,
    without_rows,
)
from ctnpl_sm.files.schema import Contents
from ctnpl_sm.files.states import STATE_FORMATS, StateFormat

__all__ = [
    "FEWEST_POOLED",
    "STATE_FORMATS",
    "Contents",
    "DatedFormat",
    "Remover",
    "Saved",
    "StateFormat",
    "anonymous",
    "check_arrays",
    "dated",
    "mix_only",
    "on_table",
    "read_results",
    "remover_for",
    "require",
    "restored",
    "unused_covariates",
    "without_rows",
    "write_results",
]
