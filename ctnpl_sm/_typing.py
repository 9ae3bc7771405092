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

# A game's parameters, by name or in the order of its `param_names`.
Params: TypeAlias = Mapping[str, float] | pd.Series | Sequence[float] | Array
# A value that a state variable can take.
Level: TypeAlias = float | str
# Some states, as a table or as its columns by name.
Columns: TypeAlias = pd.DataFrame | Mapping[str, Array]
# The states in which markets start.
Initial: TypeAlias = Mapping[str, Level | Sequence[Level]] | pd.DataFrame | pd.Series

# The name of a column, or of an index level.
Column: TypeAlias = Hashable
# The name of one column, or the names of several that together make an id or a time.
Key: TypeAlias = Column | list[Column]
# The clusters of a covariance, as the names of columns or as a value for each row of the data.
Groups: TypeAlias = Column | Sequence[Hashable] | Array | pd.Series

# A point in time, as a user may give it.
Time: TypeAlias = float | str | datetime.date | np.datetime64 | pd.Period
# A duration, as a user may give it.
Span: TypeAlias = float | datetime.timedelta | np.timedelta64 | pd.DateOffset
# The times at which some observations start and the times at which they end, or None if those are not known.
Times: TypeAlias = tuple[Array, Array] | None
