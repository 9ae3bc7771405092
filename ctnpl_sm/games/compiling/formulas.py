"""Turn a patsy formula into columns, and refuse the spellings that patsy would read as something else."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import patsy
from patsy.parse_formula import parse_formula

from ctnpl_sm._limits import MAX_PARAMETERS
from ctnpl_sm._names import plain_name
from ctnpl_sm._runtime import check_memory
from ctnpl_sm._typing import Array, Level
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games.arrays.nonlinear import names_in
from ctnpl_sm.games.compiling.expressions import Rows, evaluate
from ctnpl_sm.games.compiling.operators import SCOPE, rewritten

LEVELS = "levels"  # marks a term that learns only which levels a category has
KNOWN = "known term "  # begins the name of a term that has no parameter to be named after
CENTRE = "(centre)"  # with a term's name, the key of the number from which it is measured
Designs: TypeAlias = dict[tuple[str, str], Any]


_FEWER_TERMS = "Use fewer terms, or broader groups."


class TooManyParametersError(SpecificationError):
    """The game has more parameters than the stated limit."""


class Learned(NamedTuple):
    """What payoffs take from the table on which they are compiled.

    Attributes
    ----------
    terms : dict
        The terms whose values depend on the whole table.
    designs : dict
        patsy's centres and levels, by payoff and formula; and the centres of rates' terms.
    is_reused : bool
        Whether the designs are those of an earlier table.
    """

    terms: dict[str, str]
    designs: Designs
    is_reused: bool = False


def term_of(param: str) -> str:
    """Name the term that a parameter belongs to, by leaving out its level."""
    return re.sub(r"\[[^\[\]]*\]", "", param)


class _Factor(patsy.EvalFactor):
    """A factor that is evaluated as `evaluate` would, and named as it was written."""

    def __init__(self, factor: patsy.EvalFactor) -> None:
        super().__init__(rewritten(factor.code, keep_types=True), factor.origin)
        self._written = str(factor.name())
        self.levels: tuple[Level, ...] | None = None

    def name(self) -> str:
        return self._written

    def memorize_chunk(self, state: dict[str, Any], which_pass: int, data: Rows) -> None:
        super().memorize_chunk(state, which_pass, data.over_markets(self._written)[0])

    def is_learned(self, state: dict[str, Any], rows: Rows) -> bool:
        """Tell whether the user's own code takes something from the other rows."""
        return rows.is_learned(self._written, lambda some: _unboxed(patsy.EvalFactor.eval(self, state, some)))

    def eval(self, memorize_state: dict[str, Any], data: Rows) -> Any:
        rows, place = data.over_markets(self._written) if self.is_learned(memorize_state, data) else (data, slice(None))
        result = super().eval(memorize_state, rows)
        values = _unboxed(result)
        values = values if isinstance(place, slice) else getattr(values, "iloc", values)[place]
        bare = data.variable(
            re.sub(r"""^(?:C\()?(?:Q\(['"](.*?)['"]\)|(\w+))(?:(?:,.*)?\))?$""", r"\1\2", self._written)
        )
        if bare in data.table.categories and not isinstance(values, pd.Categorical):  # numbers that are only labels
            values = pd.Categorical(values, dtype=data.table.categories[bare])
        if isinstance(values, pd.Categorical):  # once the levels are known, other markets need not have them all
            values = (
                _with_levels(values, _present(values)) if self.levels is None else _with_levels(values, self.levels)
            )
        if self.levels is None:  # patsy would first make a square matrix of contrasts
            _check_levels(values, hasattr(result, "contrast"))
        if _unboxed(result) is result or (
            isinstance(values, pd.Categorical) and result.contrast is result.levels is None
        ):
            return values  # patsy would read a boxed one row by row
        result.data = values
        return result


def check_parameter_count(count: int) -> None:
    """Refuse more parameters than a fit could handle."""
    if count > MAX_PARAMETERS:
        raise TooManyParametersError(
            f"The game would have {count:,} parameters or more, and the limit is {MAX_PARAMETERS:,}. {_FEWER_TERMS} A "
            "dummy for each market is biased in short panels anyway: use a few hidden types, with hidden=."
        )


def _check_levels(values: Any, is_category: bool) -> None:
    if isinstance(values, pd.Categorical):
        check_parameter_count(len(values.categories))
    elif is_category:
        check_parameter_count(len(pd.unique(np.ravel(values))))


def _unboxed(result: Any) -> Any:
    """Take the values out of what C(...) gives."""
    return result.data if hasattr(result, "contrast") else result


def _present(values: pd.Categorical) -> pd.Index:
    return values.categories[np.bincount(values.codes + np.int32(1), minlength=len(values.categories) + 1)[1:] > 0]


def _with_levels(values: pd.Categorical, levels: Sequence[Level] | pd.Index) -> pd.Categorical:
    if strays := set(_present(values)) - set(levels):
        raise ValueError(f"{listing(strays)} does not match any of the expected levels, {listing(levels)}")
    return values.set_categories(levels)


def _check_spelling(node: Any) -> list[str]:
    """Refuse arithmetic that a formula would drop in silence. Give the factors under a node of patsy's tree."""
    sides = [_check_spelling(side) for side in node.args]
    if node.type == "PYTHON_EXPR":
        return [node.token.extra]
    if len(sides) == 2 and len(sides[0]) == 1 and (node.type == "**" or (node.type in "*:" and sides[0] == sides[1])):
        raise ValueError(f"outside I(...), {node.type} makes interactions, so write a power as I({sides[0][0]}**2)")
    if len(sides) == 2 and node.type == "-" and not set(sides[1]) <= set(sides[0]):
        raise ValueError(f"- removes a term, so write + {sides[1][0]}, or put a difference inside I(...)")
    return [code for side in sides for code in side]


def _learned_terms(info: patsy.DesignInfo, rows: Rows, is_reused: bool) -> Iterator[tuple[str, str]]:
    """Yield each term that patsy, or the user's code, fitted to this table; and `LEVELS` or its text."""
    for term in info.terms:
        learns = set()
        for factor in term.factors:
            about = info.factor_infos[factor]
            if (about.state["transforms"] and not is_reused) or factor.is_learned(about.state, rows):
                learns.add(term.name())
            elif about.type == "categorical" and not is_reused:
                learns.add(term.name() if re.search(r"Sum|Poly|Helmert|Diff", factor.name()) else LEVELS)
        if learns:
            yield term.name(), term.name() if term.name() in learns else LEVELS


def _design(terms: list[patsy.Term], rows: Rows, key: tuple[str, str], learned: Learned) -> patsy.DesignMatrix:
    """Evaluate terms, with the centres and levels that are already learned, if any are."""
    keep = patsy.NAAction(NA_types=[])
    with np.errstate(all="ignore"):
        if not learned.is_reused:
            scope = patsy.EvalEnvironment([SCOPE])
            (learned.designs[key],) = patsy.design_matrix_builders([terms], lambda: iter([rows]), scope, keep)
            for factor, about in learned.designs[key].factor_infos.items():
                factor.levels = about.categories
            check_parameter_count(len(learned.designs[key].column_names))
        check_memory(24.0 * len(rows.state) * len(learned.designs[key].column_names), "Its columns", _FEWER_TERMS)
        return patsy.build_design_matrices([learned.designs[key]], rows, keep)[0]


def formula_columns(
    formula: str, rows: Rows, prefix: str, learned: Learned, parameters: Collection[str], where: str = ""
) -> list[tuple[str | float, Array]]:
    """List a formula's columns by name, or by 1 for an offset; and add the terms fitted to the table to `learned`."""
    where = where or ("initial=" if rows.player is None else f"the {prefix} payoff")
    try:
        description = patsy.ModelDesc.from_formula(formula)
        if description.lhs_termlist:
            raise ValueError("a payoff has no left-hand side")
        _check_spelling(parse_formula(formula))
        codes = {term: [factor.code for factor in term.factors] for term in description.rhs_termlist}
        if inside := {name for parts in codes.values() for code in parts for name in names_in(code)} & set(parameters):
            raise ValueError(f"a formula is linear, so use {listing(inside)} in a mapping, as in {{'b': 'x ** alpha'}}")
        offsets = {term: parts for term, parts in codes.items() if any(re.match(r"offset *\(", x) for x in parts)}
        if any(len(parts) > 1 for parts in offsets.values()):
            raise ValueError("offset(...) must be a term by itself, so multiply inside it")
        terms = [patsy.Term(map(_Factor, term.factors)) for term in codes if term not in offsets]
        columns = {"Intercept": np.ones(len(rows.state))} if terms else {}
        if any(term.factors for term in terms):  # else patsy cannot count the rows
            design = _design(terms, rows, (prefix, formula), learned)
            fitted = _learned_terms(design.design_info, rows, learned.is_reused)
            learned.terms.update({term_of(f"{prefix}.{name}"): how for name, how in fitted})
            columns = dict(zip(design.design_info.column_names, np.asarray(design).T, strict=True))
    except Exception as error:
        if isinstance(cause := error.__cause__ or error, TooManyParametersError):  # patsy wraps what a factor raises
            raise SpecificationError(f"In {where}, {formula!r} has too many terms. {cause}") from None
        raise rows.failure(where, formula, error) from error
    sums = [code.removeprefix("offset") for (code,) in offsets.values()]
    known = [(1.0, evaluate(code, rows, where, learned.terms, KNOWN + code)) for code in sums]
    return [*((plain_name(f"{prefix}.{name}"), values) for name, values in columns.items()), *known]
