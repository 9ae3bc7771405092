"""Evaluate a user's expression on rows, each of which is a pair of a state and a player.

Every expression goes through this module, whether it is in a mapping, a formula, a rate or a statistic. An expression
can use the state's columns, the covariates, `player`, the features and `np`. It never sees the caller's variables.

An expression is *learned* if its value in one row depends on the other rows, as ``size - size.mean()`` does. The mean
or quantile in such an expression is taken over markets. That needs care, because markets with equal covariates share
their rows.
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

from ctnpl_sm._reading import loosely
from ctnpl_sm._runtime import check_memory
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.compiling.operators import SCOPE, rewritten
from ctnpl_sm.games.states.table import StateTable, plain

# The names that an expression can use besides the variables.
_BUILT_IN = {*patsy.builtins.__all__, *dir(builtins), *SCOPE}

# The rows of the small tables that test whether an expression is learned. They mix the first row and the last in
# different proportions, so that a mean or a quantile differs among them.
PROBE_ROWS = ([0, 0], [-1, -1], [0, 0, 0, -1], [0, -1, -1, -1])

# The largest relative difference between two evaluations that is put down to rounding.
_ROUNDING_TOLERANCE = 1e-9

# The bytes that are allowed for each row and its temporaries, when an expression is evaluated in every market.
_BYTES_PER_ROW = 80.0


def differs(alone: ArrayLike, together: ArrayLike) -> bool:
    """Tell whether the values of some rows, computed `alone`, differ from their values in the whole table.

    Results of different sizes cannot be compared, and do not count as different.
    """
    alone = np.ravel(alone)
    together = np.ravel(together)
    if alone.shape != together.shape:
        return False
    are_numbers = {alone.dtype.kind, together.dtype.kind} <= set("biuf")
    if are_numbers:
        return not np.allclose(alone, together, rtol=_ROUNDING_TOLERANCE, atol=0, equal_nan=True)
    return not np.array_equal(alone, together)


@dataclass(frozen=True, eq=False)
class Rows(Mapping[str, Array | pd.Categorical]):
    """A mapping from the name of each variable to its values on some rows.

    A variable's values are gathered only when an expression names it.

    Attributes
    ----------
    table : StateTable
        The table that holds the state's columns and the covariates.
    state : ndarray
        The state of each row.
    player : ndarray or None
        The number of each row's player. It is None for rows that have no player, such as nature's.
    players : sequence of str
        The name of each player in an expression. Several may share one.
    features : mapping
        Each feature's values, with shape (states, players). If each state has just one player, the shape may be
        (states,).
    learned : collection of str
        The features whose value in one state depends on which other states there are.
    """

    table: StateTable
    state: Array
    player: Array | None = None
    players: Sequence[str] = ()
    features: Mapping[str, Array] = field(default_factory=dict)
    learned: Collection[str] = ()

    @classmethod
    def every(cls, table: StateTable) -> "Rows":
        """Return one row for each state of a table, with no player."""
        return cls(table, np.arange(table.n_states))

    def take(self, which: ArrayLike) -> "Rows":
        """Return the rows at the positions `which`. A position may come more than once."""
        positions = np.asarray(which)
        player = None if self.player is None else self.player[positions]
        return dataclasses.replace(self, state=self.state[positions], player=player)

    def is_learned(self, code: str, compute: Callable[["Rows"], ArrayLike]) -> bool:
        """Tell whether an expression's value in a row depends on the other rows, as a deviation from a mean does.

        `code` is the expression's text, and `compute` evaluates it on any rows. The test is whether the first and the
        last row keep their values when they are evaluated without the rest.
        """
        if set(re.findall(r"\w+", code)) & set(self.learned):
            return True
        # Only a call or a subscript can look at other rows.
        is_elementwise = "(" not in code and "[" not in code
        if is_elementwise or re.fullmatch(r"C\(\w+\)", code):
            return False
        with suppress(Exception), np.errstate(all="ignore"):  # the expression may fail unless it has every row
            together = compute(self)
            if not isinstance(together, pd.Categorical):
                together = np.asarray(together)
            return any(differs(compute(self.take(probe)), together[probe]) for probe in PROBE_ROWS)
        return False

    def over_markets(self, code: str) -> tuple["Rows", Array | slice]:
        """Return the rows over which the statistics in an expression, such as a mean, must be taken.

        Each market counts once. If the expression uses only the columns of one calendar, each line of that calendar
        counts once.

        Returns
        -------
        rows : Rows
            The rows on which to evaluate the expression.
        position : ndarray or slice
            For each of this object's rows, a position in `rows` that has the same values.
        """
        table = self.table
        used = self._variables_in(code)
        if table.markets is None or used <= {*table.names, "player"}:
            return self, slice(None)

        # If the expression uses none of the state's columns, the first state of a block can stand for the block.
        block = self.state // table.n_local
        for columns, (block_of_line, line_of_block) in table.markets.tables.items():
            if used <= columns:
                return Rows(table, block_of_line * table.n_local), line_of_block[block]
        markets = table.uneven_markets
        if markets is None:  # the blocks already have equal weights
            return self, slice(None)
        if used <= set(markets.covariates):
            return Rows(table, markets.block * table.n_local), markets.first[block]

        # Otherwise each row is repeated once for each market of its block.
        n_copies = markets.sizes[block]
        n_bytes = _BYTES_PER_ROW * n_copies.sum()
        check_memory(n_bytes, f"Evaluating {code!r} in every market", "Write its statistics out as numbers.")
        repeated = self.take(np.repeat(np.arange(len(block)), n_copies))
        last_copy = np.cumsum(n_copies) - 1
        return repeated, last_copy

    def _variables_in(self, code: str) -> set[str]:
        """Return the variables that an expression mentions, as a word or within quotes."""
        words = {loosely(word) for word in re.findall(r"\w+", code)}
        double_quoted = code.replace("'", '"')
        return {name for name in self if loosely(name) in words or f'"{name}"' in double_quoted}

    def variable(self, name: str) -> str:
        """Return the name of the variable that `name` means in an expression.

        A name that is neither a variable nor built in means the covariate that differs from it only in case, spaces and
        underscores, if there is exactly one such. Any other name means itself.
        """
        similar = [covariate for covariate in self.table.covariates if loosely(covariate) == loosely(name)]
        if len(similar) == 1 and name not in list(self) and name not in _BUILT_IN:
            return similar[0]
        return name

    @cached_property
    def _feature_positions(self) -> Array:
        """Each row's position in a flattened array of shape (states, players)."""
        return self.state * len(self.players) + self.player

    @cached_property
    def _player_names(self) -> pd.Categorical:
        names = list(dict.fromkeys(self.players))
        code = np.array([names.index(name) for name in self.players])
        return pd.Categorical.from_codes(code[self.player], names, validate=False)

    def __getitem__(self, name: str) -> Array | pd.Categorical:
        name = self.variable(name)
        if name in self.table.columns or name in self.table.covariates:
            values = plain(self.table.variable(name, self.state))
            if values.dtype.kind == "O":
                return pd.Categorical(values, dtype=self.table.categories[name])
            return values
        if self.player is None:
            raise KeyError(name)
        if name == "player":
            return self._player_names
        feature = self.features[name]
        return feature.take(self.state if feature.ndim == 1 else self._feature_positions)

    def __iter__(self) -> Iterator[str]:
        names = [*self.table.names, *self.table.covariates]
        if self.player is not None:
            names += ["player", *self.features]
        return iter(names)

    def __len__(self) -> int:
        return len(list(iter(self)))

    def describe(self, row: int) -> str:
        """Return the words that name one row's state and player in a message."""
        who = "" if self.player is None else f" for player {self.players[self.player[row]]!r}"
        return f"state ({self.table.describe(self.state[row])}){who}"

    def failure(self, where: str, code: str, error: Exception) -> SpecificationError:
        """Return the exception that tells the user why `code` could not be evaluated, and what it may use."""
        reason = str(error).split("\n")[0]
        hints = self._hints(code, reason)
        if self.player is None:
            how_to_add = "give the game a market's fixed variables in markets="
        else:
            how_to_add = "add others with features="
        return SpecificationError(
            f"In {where}, {code!r} could not be evaluated: {reason}.{hints} It can use np and {listing(self, 30)}; "
            f"{how_to_add}."
        )

    def _hints(self, code: str, reason: str) -> str:
        """Return a sentence of advice for each common mistake that `code`, or the `reason` for its failure, shows."""
        double_quoted = code.replace("'", '"')
        unquoted = [
            name for name in self if not name.isidentifier() and name in code and f'Q("{name}")' not in double_quoted
        ]
        hints = ""
        if unquoted:
            hints += f' Write Q("{unquoted[0]}") for a name that is not a Python name.'
        if "^" in code and "**" not in reason:
            hints += " Write a power with **, not ^."
        if "Unordered" in reason:
            hints += " To compare levels, make the column an ordered pd.Categorical."
        return hints


def evaluate(
    expression: str | float, rows: Rows, where: str, learned: dict[str, str] | None = None, term: str = ""
) -> Array:
    """Return the value of an expression in each row.

    Parameters
    ----------
    expression : str or float
        Python code, or a constant.
    rows : Rows
        The rows on which to evaluate it.
    where : str
        The place where the user wrote it, for messages.
    learned : dict, optional
        If the expression's value in a row depends on the other rows, its code is recorded here under the key `term`.
    term : str, optional
        The name of the term that the expression defines.
    """
    if isinstance(expression, numbers.Real):
        return np.full(len(rows.state), float(expression))
    code = str(expression)

    def compute(variables: Rows) -> Array:
        with np.errstate(all="ignore"):
            value = eval(rewritten(code), {"Q": variables.__getitem__, **SCOPE}, variables)
        return np.broadcast_to(np.asarray(value), len(variables.state))

    try:
        if not rows.is_learned(code, compute):
            return compute(rows)
        if learned is not None:
            learned[term] = code
        market_rows, position = rows.over_markets(code)
        return compute(market_rows)[position]
    except Exception as error:
        raise rows.failure(where, code, error) from error


def checked_term(values: Array, name: str | float, rows: Rows, where: str, finite: bool = True) -> Array:
    """Return a term's values unchanged, after checking that they are numbers and, if `finite`, that they are finite."""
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
