"""Evaluate payoff formulas and expressions on rows of (state, player).

They see the state's columns, `player`, the features and `np`, and never the caller's variables.
"""

import numbers
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.booleans import HELPERS, CountingFactor, counting
from ctnpl_sm.games.curves import names_in
from ctnpl_sm.games.states import StateTable, plain

LEVELS = "levels"  # marks a term that learns only which levels a category has
KNOWN = "known term "  # begins the name of a term that has no parameter to be named after


def term_of(param: str) -> str:
    """Name the term that a parameter belongs to, by leaving out its level."""
    return re.sub(r"\[[^\[\]]*\]", "", param)


def differs(alone: ArrayLike, together: ArrayLike) -> bool:
    """Tell whether a row's value, computed by itself, is not what it was among the others."""
    first, second = np.ravel(alone), np.ravel(together)
    if first.shape != second.shape:
        return False
    return not (
        np.allclose(first, second, 1e-9, 0)
        if {first.dtype.kind, second.dtype.kind} <= set("biuf")
        else np.array_equal(first, second)
    )


class Rows(Mapping[str, Array | pd.Categorical]):
    """The variables on some rows of (state, player), gathered only when an expression names them.

    `features` hold a (state, player) array each. Nature's rows have no player. `learned` names the
    features whose value in one state depends on what other states there are.
    """

    def __init__(
        self,
        table: StateTable,
        state: Array,
        player: Array | None = None,
        players: Sequence[str] = (),
        features: Mapping[str, Array] | None = None,
        learned: Collection[str] = (),
    ) -> None:
        self.table, self.state, self.player = table, state, player
        self.players, self.features = players, features or {}
        self.learned = learned

    def is_learned(self, code: str, compute: Callable[["Rows"], ArrayLike]) -> bool:
        """Tell whether an expression's value in a row depends on the other rows, as a deviation from a mean does."""
        if set(re.findall(r"\w+", code)) & set(self.learned):
            return True
        if "(" not in code and "[" not in code:
            return False
        with suppress(Exception), warnings.catch_warnings(), np.errstate(all="ignore"):  # it may need every row
            warnings.simplefilter("ignore")
            together = np.asarray(compute(self))
            for row in ([0], [-1]):
                one = Rows(
                    self.table,
                    self.state[row],
                    None if self.player is None else self.player[row],
                    self.players,
                    self.features,
                )
                if differs(compute(one), together[row]):
                    return True
        return False

    def __getitem__(self, name: str) -> Array | pd.Categorical:
        if name in self.table.columns:
            values = plain(self.table.columns[name][self.state])
            if values.dtype.kind == "O":
                return pd.Categorical(values, self.table.levels[name]).remove_unused_categories()
            return values
        if (markets := self.table.markets) is not None and name in markets.covariates:
            values = self.table.variable(name, self.state)
            if values.dtype.kind != "O" or markets.is_rebuilt:  # then the fitted design knows the levels
                return values
            return pd.Categorical(values, markets.orders.get(name)).remove_unused_categories()
        if self.player is None:
            raise KeyError(name)
        if name == "player":
            return pd.Categorical.from_codes(self.player, list(self.players)).remove_unused_categories()
        return self.features[name][self.state, self.player]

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


def _failure(where: str, code: str, error: Exception, rows: Rows) -> SpecificationError:
    reason = str(error).split("\n")[0]
    odd = [
        name
        for name in rows
        if not name.isidentifier() and name in code and f'Q("{name}")' not in code.replace("'", '"')
    ]
    hint = f' Write Q("{odd[0]}") for a name that is not a Python name.' if odd else ""
    more = (
        "give the game a market's fixed variables in markets=" if rows.player is None else "add others with features="
    )
    return SpecificationError(
        f"In {where}, {code!r} could not be evaluated: {reason}.{hint} It can use np and {listing(rows, 30)}; {more}."
    )


def evaluate(expression: str | float, rows: Rows, where: str) -> Array:
    """Evaluate one expression to a value for each row."""
    if isinstance(expression, numbers.Real):
        return np.full(len(rows.state), float(expression))
    scope = {"np": np, "Q": rows.__getitem__, **HELPERS}
    try:
        tree = counting(str(expression))
        with np.errstate(all="ignore"):
            value = eval(compile(tree, where, "eval"), scope, rows)
        return np.broadcast_to(np.asarray(value), len(rows.state))
    except Exception as error:
        raise _failure(where, str(expression), error, rows) from error


def _learned_terms(info: patsy.DesignInfo, rows: Rows, is_reused: bool) -> Iterator[tuple[str, str]]:
    """Yield each term that patsy, or the user's code, fitted to this table; and `LEVELS` or its text."""
    for term in info.terms:
        learns = set()
        for factor in term.factors:
            about = info.factor_infos[factor]
            by_patsy = about.state["transforms"] and not is_reused
            if by_patsy or rows.is_learned(factor.name(), partial(factor.eval, about.state)):
                learns.add(term.name())
            elif about.type == "categorical" and not is_reused:
                learns.add(term.name() if re.search(r"Sum|Poly|Helmert|Diff", factor.name()) else LEVELS)
        if learns:
            yield term.name(), term.name() if term.name() in learns else LEVELS


def _design(terms: list[patsy.Term], rows: Rows, key: tuple[str, str]) -> tuple[patsy.DesignMatrix, bool]:
    """Evaluate terms. A game that is rebuilt on other markets reuses its centres and levels, as the result says."""
    markets, keep = rows.table.markets, patsy.NAAction(NA_types=[])
    with np.errstate(all="ignore"):
        if markets is not None and markets.is_rebuilt and key in markets.designs:
            return patsy.build_design_matrices([markets.designs[key]], rows, keep)[0], True
        design = patsy.dmatrix(patsy.ModelDesc([], terms), rows, patsy.EvalEnvironment([{"np": np, **HELPERS}]), keep)
    if markets is not None:
        markets.designs.setdefault(key, design.design_info)
    return design, False


def formula_columns(
    formula: str, rows: Rows, prefix: str, learned: dict[str, str], parameters: Collection[str]
) -> list[tuple[str | float, Array]]:
    """List a formula's columns by name, or by 1 for an offset; and add the terms fitted to the table to `learned`."""
    where = "initial=" if rows.player is None else f"the {prefix} payoff"
    try:
        description = patsy.ModelDesc.from_formula(formula)
        if description.lhs_termlist:
            raise ValueError("a payoff has no left-hand side")
        codes = {term: [factor.code for factor in term.factors] for term in description.rhs_termlist}
        if inside := {name for parts in codes.values() for code in parts for name in names_in(code)} & set(parameters):
            raise ValueError(f"a formula is linear, so use {listing(inside)} in a mapping, as in {{'b': 'x ** alpha'}}")
        offsets = {term: parts for term, parts in codes.items() if any(re.match(r"offset *\(", x) for x in parts)}
        if any(len(parts) > 1 for parts in offsets.values()):
            raise ValueError("offset(...) must be a term by itself, so multiply inside it")
        terms = [patsy.Term(map(CountingFactor, term.factors)) for term in codes if term not in offsets]
        columns = {"Intercept": np.ones(len(rows.state))} if terms else {}
        if any(term.factors for term in terms):  # else patsy cannot count the rows
            design, is_reused = _design(terms, rows, (prefix, formula))
            fitted = _learned_terms(design.design_info, rows, is_reused)
            learned |= {term_of(f"{prefix}.{name}"): how for name, how in fitted}
            columns = dict(zip(design.design_info.column_names, np.asarray(design).T, strict=True))
    except Exception as error:
        raise _failure(where, formula, error, rows) from error
    sums = [code.removeprefix("offset") for (code,) in offsets.values()]
    known = [(1.0, evaluate(code, rows, where)) for code in sums]
    learned |= {KNOWN + code: code for code in sums if rows.is_learned(code, partial(evaluate, code, where=where))}
    return [*((f"{prefix}.{name}", values) for name, values in columns.items()), *known]
