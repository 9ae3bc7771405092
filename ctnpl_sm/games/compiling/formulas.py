"""Evaluate payoff formulas and expressions on rows of (state, player).

They see the state's columns, `player`, the features and `np`, and never the caller's variables.
"""

import numbers
import re
import warnings
from collections import ChainMap
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.arrays.nonlinear import names_in
from ctnpl_sm.games.compiling.operators import HELPERS, CountingFactor, counting
from ctnpl_sm.games.states.table import StateTable, plain

LEVELS = "levels"  # marks a term that learns only which levels a category has
KNOWN = "known term "  # begins the name of a term that has no parameter to be named after
Designs: TypeAlias = dict[tuple[str, str], patsy.DesignInfo]


class Learned(NamedTuple):
    """What payoffs take from the table on which they are compiled.

    Attributes
    ----------
    terms : dict
        The terms whose values depend on the whole table.
    designs : dict
        patsy's centres and levels, by payoff and formula.
    is_reused : bool
        Whether the designs are those of an earlier table.
    """

    terms: dict[str, str]
    designs: Designs
    is_reused: bool = False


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
            if values.dtype.kind != "O":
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


def _design(terms: list[patsy.Term], rows: Rows, key: tuple[str, str], learned: Learned) -> patsy.DesignMatrix:
    """Evaluate terms, with the centres and levels that are already learned, if any are."""
    keep = patsy.NAAction(NA_types=[])
    with np.errstate(all="ignore"):
        if learned.is_reused:  # the design knows the covariates' levels, which these markets may not all have
            given = ChainMap({name: rows.table.variable(name, rows.state) for name in rows.table.covariates}, rows)  # type: ignore[arg-type]
            return patsy.build_design_matrices([learned.designs[key]], given, keep)[0]
        design = patsy.dmatrix(patsy.ModelDesc([], terms), rows, patsy.EvalEnvironment([{"np": np, **HELPERS}]), keep)
    learned.designs[key] = design.design_info
    return design


def formula_columns(
    formula: str, rows: Rows, prefix: str, learned: Learned, parameters: Collection[str]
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
            design = _design(terms, rows, (prefix, formula), learned)
            fitted = _learned_terms(design.design_info, rows, learned.is_reused)
            learned.terms.update({term_of(f"{prefix}.{name}"): how for name, how in fitted})
            columns = dict(zip(design.design_info.column_names, np.asarray(design).T, strict=True))
    except Exception as error:
        raise _failure(where, formula, error, rows) from error
    sums = [code.removeprefix("offset") for (code,) in offsets.values()]
    known = [(1.0, evaluate(code, rows, where)) for code in sums]
    learned.terms.update({KNOWN + x: x for x in sums if rows.is_learned(x, partial(evaluate, x, where=where))})
    return [*((f"{prefix}.{name}", values) for name, values in columns.items()), *known]
