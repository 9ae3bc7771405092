"""Tidy the names that patsy gives to parameters."""

import re

# A category's level in square brackets, written as NumPy 2 prints a scalar. The first group is the opening bracket with
# any prefix of the contrast. Exactly one of the other four groups matches, and holds the bare value.
_NUMPY_LEVEL = (
    r"(\[(?:[A-Z]\.|[a-z]+\.)?)"  # "[", or "[T." and the like
    r"np\.(?:"
    r"u?int\d+\((.*?)\)"  # np.int64(2)
    r"|float\d+\((.*?)\)"  # np.float64(2.5)
    r"|str_\('(.*?)'\)"  # np.str_('a')
    r"|(True|False)_"  # np.True_
    r")\]"
)


def plain_name(name: str) -> str:
    """Return a parameter's name without NumPy's type names.

    Under NumPy 2, patsy names a level ``C(size)[T.np.int64(2)]``. The plain name is ``C(size)[T.2]``.
    """
    return re.sub(_NUMPY_LEVEL, r"\1\2\3\4\5]", name)
