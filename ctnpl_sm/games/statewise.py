"""The mark of one of the package's own functions of the state table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Statewise:
    """A function of ``(states)`` or ``(states, player)`` whose value in a state depends on that state alone.

    It only looks columns up by name, and takes them as arrays or as Series. So the compiler need neither build a
    DataFrame for it, nor test whether it takes a statistic such as a mean.
    """

    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        """Call the function."""
        return self.function(*arguments)
