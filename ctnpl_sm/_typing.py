"""Type aliases shared by every layer."""

import datetime
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sparse.sparray
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
Params: TypeAlias = Mapping[str, float] | pd.Series | Sequence[float] | Array
Column: TypeAlias = Hashable  # the name of a column or of an index level
Time: TypeAlias = float | str | datetime.date | np.datetime64 | pd.Period
Level: TypeAlias = float | str
Initial: TypeAlias = Mapping[str, Level | Sequence[Level]] | pd.DataFrame | pd.Series  # where markets start
Groups: TypeAlias = Column | Sequence[Hashable] | Array | pd.Series
Key: TypeAlias = Column | list[Column]  # one column, or several that make an id together
Span: TypeAlias = float | datetime.timedelta | np.timedelta64 | pd.DateOffset

Times: TypeAlias = tuple[Array, Array] | None  # when some observations start and end, if that is known
