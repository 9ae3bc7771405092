"""Check that a file's arrays fit together. The kernels trust their indices, and older files have no checksums."""

from typing import TypeAlias

Bounds: TypeAlias = tuple[int, int] | None  # integers from the first up to the second, or else any values


def require(holds: object, what: str) -> None:
    """Refuse a file in which something does not hold."""
    if not holds:
        raise ValueError(f"its {what} does not fit the rest")


def check_arrays(source: object, length: int, **bounds: Bounds) -> None:
    """Check that some attributes of an object are arrays of one length, and that their values are within bounds."""
    for name, limits in bounds.items():
        values = getattr(source, name)
        require(values is not None and len(values) == length, name)
        if limits is not None and values.size:
            require(values.dtype.kind in "iu" and limits[0] <= values.min() and values.max() < limits[1], name)
