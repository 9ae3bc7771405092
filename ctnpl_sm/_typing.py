"""Type aliases shared by every layer."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # scipy.sparse ships no types
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
Params: TypeAlias = Mapping[str, float] | pd.Series | Sequence[float] | Array
