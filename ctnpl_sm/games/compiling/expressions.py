"""The one way to evaluate an expression on rows of (state, player): in a mapping, a formula, a rate or a statistic.

It sees the state's columns, the covariates, `player`, the features and `np`, and never the caller's variables. A mean
or a quantile within it is over markets, though markets that are alike share their rows.
"""

import builtins
import dataclasses
import numbers
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import patsy.builtins
from numpy.typing import ArrayLike

from ctnpl_sm._reading.frames import loosely
from ctnpl_sm._runtime import check_memory
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.compiling.operators import SCOPE, rewritten
from ctnpl_sm.games.states.table import StateTable, plain

_BUILT_IN = {*patsy.builtins.__all__, *dir(builtins), *SCOPE}


def differs(alone: ArrayLike, together: ArrayLike) -> bool:
    """Tell whether values computed by themselves are not what they were among the others."""
    first, second = np.ravel(alone), np.ravel(together)
    if first.shape != second.shape:
        return False
    are_numbers = {first.dtype.kind, second.dtype.kind} <= set("biuf")
    return not (np.allclose(first, second, 1e-9, 0, equal_nan=True) if are_numbers else np.array_equal(first, second))


@dataclass(frozen=True, eq=False)
class Rows(Mapping[str, Array | pd.Categorical]):
    """The variables on some rows of (state, player), gathered only when an expression names them.

    `features` hold a (state, player) array each, or one by state if each state has one player. Nature's rows have no
    player. `learned` names the features whose value in one state depends on what other states there are.
    """

    table: StateTable
    state: Array
    player: Array | None = None
    players: Sequence[str] = ()
    features: Mapping[str, Array] = field(default_factory=dict)
    learned: Collection[str] = ()

    @classmethod
    def every(cls, table: StateTable) -> "Rows":
        """Give a row for each state."""
        return cls(table, np.arange(table.n_states))

    def take(self, which: ArrayLike) -> "Rows":
        """Keep some rows, or repeat them."""
        rows = np.asarray(which)
        return dataclasses.replace(
            self, state=self.state[rows], player=None if self.player is None else self.player[rows]
        )

    def is_learned(self, code: str, compute: Callable[["Rows"], ArrayLike]) -> bool:
        """Tell whether an expression's value in a row depends on the other rows, as a deviation from a mean does."""
        if set(re.findall(r"\w+", code)) & set(self.learned):
            return True
        if ("(" not in code and "[" not in code) or re.fullmatch(r"C\(\w+\)", code):
            return False
        with suppress(Exception), np.errstate(all="ignore"):  # it may need every row
            together = compute(self)
            together = together if isinstance(together, pd.Categorical) else np.asarray(together)
            probes = ([0, 0], [-1, -1], [0, 0, 0, -1], [0, -1, -1, -1])
            return any(differs(compute(self.take(rows)), together[rows]) for rows in probes)
        return False

    def over_markets(self, code: str) -> tuple["Rows", Array | slice]:
        """Give the rows over which an expression's statistics are taken, and these rows' places among them.

        Each market counts once, and so does each line of a calendar.
        """
        markets, words = self.table.uneven_markets, {loosely(word) for word in re.findall(r"\w+", code)}
        used = {name for name in self if loosely(name) in words or f'"{name}"' in code.replace("'", '"')}
        if self.table.markets is None or used <= {*self.table.names, "player"}:
            return self, slice(None)
        block = self.state // self.table.n_local
        for columns, (by_line, by_block) in self.table.markets.tables.items():
            if used <= columns:
                return Rows(self.table, by_line * self.table.n_local), by_block[block]
        if markets is None:
            return self, slice(None)
        if used <= set(markets.covariates):
            return Rows(self.table, markets.block * self.table.n_local), markets.first[block]
        copies = markets.sizes[block]
        check_memory(
            80.0 * copies.sum(), f"Evaluating {code!r} in every market", "Write its statistics out as numbers."
        )
        return self.take(np.repeat(np.arange(len(block)), copies)), np.cumsum(copies) - 1

    def variable(self, name: str) -> str:
        """Give the variable that a name means: itself, or the one covariate like it but for case and spaces."""
        like = [other for other in self.table.covariates if loosely(other) == loosely(name)]
        return like[0] if len(like) == 1 and name not in list(self) and name not in _BUILT_IN else name

    @cached_property
    def _places(self) -> Array:
        return self.state * len(self.players) + self.player

    @cached_property
    def _player_names(self) -> pd.Categorical:
        return pd.Categorical.from_codes(self.player, list(self.players), validate=False)

    def __getitem__(self, name: str) -> Array | pd.Categorical:
        name = self.variable(name)
        if name in self.table.columns or name in self.table.covariates:
            values = plain(self.table.variable(name, self.state))
            return pd.Categorical(values, dtype=self.table.categories[name]) if values.dtype.kind == "O" else values
        if self.player is None:
            raise KeyError(name)
        if name == "player":
            return self._player_names
        return self.features[name].take(self.state if self.features[name].ndim == 1 else self._places)

    def __iter__(self) -> Iterator[str]:
        return iter(
            [*self.table.names, *self.table.covariates, *([] if self.player is None else ["player", *self.features])]
        )

    def __len__(self) -> int:
        return len(list(iter(self)))

    def describe(self, row: int) -> str:
        """Spell out one row for a message."""
        who = "" if self.player is None else f" for player {self.players[self.player[row]]!r}"
        return f"state ({self.table.describe(self.state[row])}){who}"

    def failure(self, where: str, code: str, error: Exception) -> SpecificationError:
        """Explain why some code could not be evaluated."""
        reason, quoted = str(error).split("\n")[0], code.replace("'", '"')
        odd = [name for name in self if not name.isidentifier() and name in code and f'Q("{name}")' not in quoted]
        hint = f' Write Q("{odd[0]}") for a name that is not a Python name.' if odd else ""
        hint += " Write a power with **, not ^." if "^" in code and "**" not in reason else ""
        hint += " To compare levels, make the column an ordered pd.Categorical." if "Unordered" in reason else ""
        more = (
            "give the game a market's fixed variables in markets="
            if self.player is None
            else "add others with features="
        )
        return SpecificationError(
            f"In {where}, {code!r} could not be evaluated: {reason}.{hint} It can use np and {listing(self, 30)}; "
            f"{more}."
        )


def evaluate(
    expression: str | float, rows: Rows, where: str, learned: dict[str, str] | None = None, term: str = ""
) -> Array:
    """Evaluate one expression to a value for each row. If that depends on the other rows, say so in `learned`."""
    if isinstance(expression, numbers.Real):
        return np.full(len(rows.state), float(expression))
    code = str(expression)

    def compute(some: Rows) -> Array:
        with np.errstate(all="ignore"):
            value = eval(rewritten(code), {"Q": some.__getitem__, **SCOPE}, some)
        return np.broadcast_to(np.asarray(value), len(some.state))

    try:
        if not rows.is_learned(code, compute):
            return compute(rows)
        if learned is not None:
            learned[term] = code
        weighted, place = rows.over_markets(code)
        return compute(weighted)[place]
    except Exception as error:
        raise rows.failure(where, code, error) from error


def checked_term(values: Array, name: str | float, rows: Rows, where: str, finite: bool = True) -> Array:
    """Insist that a term's values are numbers, and by default finite."""
    if values.dtype.kind not in "biuf":
        raise SpecificationError(
            f"In {where}, the term for {name!r} is not numeric. Compare it with a level, as in "
            "\"region == 'east'\", or use a formula with C(...)."
        )
    if finite and not np.isfinite(values).all():
        row = int(np.isfinite(values).argmin())
        raise SpecificationError(
            f"In {where}, the term for {name!r} is {values[row]} in {rows.describe(row)}. Make it "
            "finite wherever it applies, for example with np.log1p in place of np.log."
        )
    return values
