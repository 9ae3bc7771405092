"""The spelling of parameters' names."""

import re

_NUMPY_LEVEL = r"(\[(?:[A-Z]\.|[a-z]+\.)?)np\.(?:u?int\d+\((.*?)\)|float\d+\((.*?)\)|str_\('(.*?)'\)|(True|False)_)\]"


def plain_name(name: str) -> str:
    """Write ``C(size)[T.np.int64(2)]``, as patsy names a level under NumPy 2, as ``C(size)[T.2]``."""
    return re.sub(_NUMPY_LEVEL, r"\1\2\3\4\5]", name)
