"""Turn a patsy formula into the columns of a design matrix.

A formula is evaluated as any other expression is: its arithmetic follows the rules of `operators`, and its statistics
are taken over markets. Spellings that patsy would silently read as something else, such as ``size**2``, are refused.

Some terms *learn* from the table on which they are evaluated: ``center(size)`` learns a mean, and ``C(region)`` learns
a list of levels. Such terms are recorded, because their coefficients may mean something else in another game.
"""

import numbers
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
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
from ctnpl_sm.games.parameters import Payoff

# In `Learned.terms`, this marks a term that learns only which levels a category has.
LEVELS = "levels"
# This begins the name of a term whose coefficient is known, since such a term has no parameter to be named after.
KNOWN = "known term "
# In `Learned.designs`, the key (CENTRE, name) holds the number from which the term `name` of a rate is measured.
CENTRE = "(centre)"
Designs: TypeAlias = dict[tuple[str, str], Any]

# The bytes that are allowed for each entry of a design matrix while patsy builds it, which is room for three floats.
_BYTES_PER_ENTRY = 24.0

_FEWER_TERMS = "Use fewer terms, or broader groups."

# A factor that is just one variable: x or Q("x"), alone or as the first argument of C(...). The variable's name is in
# the first group if it is quoted, and otherwise in the second.
_SINGLE_VARIABLE = r"""^(?:C\()?(?:Q\(['"](.*?)['"]\)|(\w+))(?:(?:,.*)?\))?$"""

# The contrasts under which a column's values depend on the whole list of levels.
_CONTRASTS_OF_ALL_LEVELS = r"Sum|Poly|Helmert|Diff"


class TooManyParametersError(SpecificationError):
    """The game has more parameters than the stated limit."""


class Learned(NamedTuple):
    """What a game's terms have learned from the table on which they were compiled.

    Attributes
    ----------
    terms : dict
        For the name of each term whose values depend on the whole table, the term's text. A term that learns only the
        levels of a category has `LEVELS` instead.
    designs : dict
        Under the key (prefix, formula), patsy's description of that formula, which holds its centres and levels. Under
        the key (`CENTRE`, name), the centre of a rate's term.
    is_reused : bool
        Whether the designs come from an earlier table, and so must not be learned again.
    """

    terms: dict[str, str]
    designs: Designs
    is_reused: bool = False


def term_of(param: str) -> str:
    """Return the name of the term that a parameter belongs to, which is the parameter's name without any [level]."""
    return re.sub(r"\[[^\[\]]*\]", "", param)


class _Factor(patsy.EvalFactor):
    """A factor of a formula, which follows the rules of `evaluate` and keeps the name that the user wrote.

    Attributes
    ----------
    levels : tuple or None
        The levels of a categorical factor, once patsy has learned them.
    """

    def __init__(self, factor: patsy.EvalFactor) -> None:
        super().__init__(rewritten(factor.code, keep_types=True), factor.origin)
        self._written = str(factor.name())
        self.levels: tuple[Level, ...] | None = None

    def name(self) -> str:
        """Return the factor as the user wrote it, before its operators were rewritten."""
        return self._written

    def memorize_chunk(self, state: dict[str, Any], which_pass: int, data: Rows) -> None:
        """Let patsy's stateful transforms, such as ``center``, learn their statistics over markets."""
        market_rows, _ = data.over_markets(self._written)
        super().memorize_chunk(state, which_pass, market_rows)

    def is_learned(self, state: dict[str, Any], rows: Rows) -> bool:
        """Tell whether the factor's value in a row depends on the other rows, apart from what patsy has memorized."""

        def compute(variables: Rows) -> Any:
            return _unboxed(patsy.EvalFactor.eval(self, state, variables))

        return rows.is_learned(self._written, compute)

    def eval(self, memorize_state: dict[str, Any], data: Rows) -> Any:
        """Return the factor's values on the rows `data`, in a form that patsy takes."""
        rows = data
        position: Array | slice = slice(None)
        if self.is_learned(memorize_state, data):
            rows, position = data.over_markets(self._written)
        result = super().eval(memorize_state, rows)

        values = _unboxed(result)
        if not isinstance(position, slice):
            values = getattr(values, "iloc", values)[position]
        values = self._with_categories(values, data)
        if self.levels is None:  # the check cannot wait, since patsy would first make a square matrix of contrasts
            _check_level_count(values, is_category=_is_boxed(result))

        if not _is_boxed(result):
            return values
        if isinstance(values, pd.Categorical) and result.contrast is None and result.levels is None:
            return values  # the box adds nothing, and patsy would read a boxed Categorical row by row
        result.data = values
        return result

    def _with_categories(self, values: Any, data: Rows) -> Any:
        """Return the factor's values as a Categorical with the right levels if they are categories, or else as is."""
        # A variable may hold numbers that are only labels.
        name = data.variable(re.sub(_SINGLE_VARIABLE, r"\1\2", self._written))
        if name in data.table.categories and not isinstance(values, pd.Categorical):
            values = pd.Categorical(values, dtype=data.table.categories[name])
        if not isinstance(values, pd.Categorical):
            return values
        # Once the levels are known they are kept, since other markets need not have them all.
        levels = _present_levels(values) if self.levels is None else self.levels
        return _with_levels(values, levels)


def check_parameter_count(count: int) -> None:
    """Refuse more parameters than a fit could handle."""
    if count > MAX_PARAMETERS:
        raise TooManyParametersError(
            f"The game would have {count:,} parameters or more, and the limit is {MAX_PARAMETERS:,}. {_FEWER_TERMS} A "
            "dummy for each market is biased in short panels anyway: use a few hidden types, with hidden=."
        )


def _check_level_count(values: Any, is_category: bool) -> None:
    """Refuse a categorical factor that has more levels than a game may have parameters."""
    if isinstance(values, pd.Categorical):
        check_parameter_count(len(values.categories))
    elif is_category:
        check_parameter_count(len(pd.unique(np.ravel(values))))


def _is_boxed(result: Any) -> bool:
    """Tell whether a factor gave the *box* in which patsy's C(...) wraps values with their contrast and levels."""
    return hasattr(result, "contrast")


def _unboxed(result: Any) -> Any:
    """Return the values that a factor gave, without the box that C(...) puts around them."""
    return result.data if _is_boxed(result) else result


def _present_levels(values: pd.Categorical) -> pd.Index:
    """Return the categories that occur among the values."""
    # The codes are shifted by one, since a missing value has the code -1.
    counts = np.bincount(values.codes + np.int32(1), minlength=len(values.categories) + 1)[1:]
    return values.categories[counts > 0]


def _with_levels(values: pd.Categorical, levels: Sequence[Level] | pd.Index) -> pd.Categorical:
    """Return the values with `levels` as their categories, and refuse a value that is not among those."""
    unexpected = set(_present_levels(values)) - set(levels)
    if unexpected:
        raise ValueError(f"{listing(unexpected)} does not match any of the expected levels, {listing(levels)}")
    return values.set_categories(levels)


def _check_spelling(node: Any) -> list[str]:
    """Refuse arithmetic that patsy would silently drop, and return the code of each factor under a node of its tree.

    To patsy, ``x**2``, ``x*x`` and ``x:x`` are all just ``x``, and so is ``x - y``.
    """
    operands = [_check_spelling(operand) for operand in node.args]
    if node.type == "PYTHON_EXPR":
        return [node.token.extra]
    if len(operands) == 2:
        left, right = operands
        is_power = node.type == "**" or (node.type in ("*", ":") and left == right)
        if is_power and len(left) == 1:
            raise ValueError(f"outside I(...), {node.type} makes interactions, so write a power as I({left[0]}**2)")
        if node.type == "-" and not set(right) <= set(left):
            raise ValueError(f"- removes a term, so write + {right[0]}, or put a difference inside I(...)")
    return [code for operand in operands for code in operand]


def _read_formula(formula: str, shape_parameters: Collection[str]) -> tuple[list[patsy.Term], list[str]]:
    """Parse and check a formula. Return its terms that have coefficients, and then the expression in each offset."""
    description = patsy.ModelDesc.from_formula(formula)
    if description.lhs_termlist:
        raise ValueError("a payoff has no left-hand side")
    _check_spelling(parse_formula(formula))

    factors = [factor for term in description.rhs_termlist for factor in term.factors]
    names = {name for factor in factors for name in names_in(factor.code)}
    misplaced = names & set(shape_parameters)
    if misplaced:
        raise ValueError(f"a formula is linear, so use {listing(misplaced)} in a mapping, as in {{'b': 'x ** alpha'}}")

    estimated = []
    offsets = []
    for term in description.rhs_termlist:
        codes = [factor.code for factor in term.factors]
        if not any(re.match(r"offset *\(", code) for code in codes):
            estimated.append(term)
        elif len(codes) == 1:
            offsets.append(codes[0].removeprefix("offset"))
        else:
            raise ValueError("offset(...) must be a term by itself, so multiply inside it")
    return [patsy.Term(map(_Factor, term.factors)) for term in estimated], offsets


def _learned_terms(info: patsy.DesignInfo, rows: Rows, is_reused: bool) -> Iterator[tuple[str, str]]:
    """Yield the name of each term that has learned from these rows, with its entry for `Learned.terms`.

    If the design `is_reused`, patsy has learned nothing here, and only the user's own code can have done so.
    """
    for term in info.terms:
        learns_values = False
        learns_levels = False
        for factor in term.factors:
            factor_info = info.factor_infos[factor]
            has_fitted_transform = bool(factor_info.state["transforms"]) and not is_reused
            if has_fitted_transform or factor.is_learned(factor_info.state, rows):
                learns_values = True
            elif factor_info.type == "categorical" and not is_reused:
                learns_levels = True
                if re.search(_CONTRASTS_OF_ALL_LEVELS, factor.name()):
                    learns_values = True
        if learns_values:
            yield term.name(), term.name()
        elif learns_levels:
            yield term.name(), LEVELS


def _learn_design(terms: list[patsy.Term], rows: Rows, na_action: patsy.NAAction) -> patsy.DesignInfo:
    """Return patsy's description of some terms, with the centres and the levels that they have on these rows."""
    scope = patsy.EvalEnvironment([SCOPE])
    (info,) = patsy.design_matrix_builders([terms], lambda: iter([rows]), scope, na_action)
    for factor, factor_info in info.factor_infos.items():
        factor.levels = factor_info.categories
    check_parameter_count(len(info.column_names))
    return info


def _design_matrix(terms: list[patsy.Term], rows: Rows, key: tuple[str, str], learned: Learned) -> patsy.DesignMatrix:
    """Return the design matrix of some terms.

    The centres and levels are those in ``learned.designs[key]``. Unless the designs are reused, that entry is first
    learned from these rows.
    """
    keep_all_rows = patsy.NAAction(NA_types=[])
    with np.errstate(all="ignore"):
        if not learned.is_reused:
            learned.designs[key] = _learn_design(terms, rows, keep_all_rows)
        info = learned.designs[key]
        check_memory(_BYTES_PER_ENTRY * len(rows.state) * len(info.column_names), "Its columns", _FEWER_TERMS)
        return patsy.build_design_matrices([info], rows, keep_all_rows)[0]


def _estimated_columns(
    terms: list[patsy.Term], rows: Rows, prefix: str, formula: str, learned: Learned
) -> dict[str, Array]:
    """Return the columns of a formula's terms under patsy's names, and record in `learned` the terms that learn."""
    if not terms:
        return {}
    if not any(term.factors for term in terms):  # with only an intercept, patsy cannot count the rows
        return {"Intercept": np.ones(len(rows.state))}
    design = _design_matrix(terms, rows, (prefix, formula), learned)
    for name, entry in _learned_terms(design.design_info, rows, learned.is_reused):
        learned.terms[term_of(f"{prefix}.{name}")] = entry
    return dict(zip(design.design_info.column_names, np.asarray(design).T, strict=True))


def formula_columns(
    formula: str, rows: Rows, prefix: str, learned: Learned, parameters: Collection[str], where: str = ""
) -> list[tuple[str | float, Array]]:
    """Evaluate a formula, and return each of its columns with its coefficient.

    Parameters
    ----------
    formula : str
        The right-hand side of a patsy formula.
    rows : Rows
        The rows on which to evaluate it.
    prefix : str
        The coefficients are named ``<prefix>.<column>``.
    learned : Learned
        Whatever the formula learns from these rows is added to it.
    parameters : collection of str
        The game's shape parameters, which a formula may not use.
    where : str, optional
        The place where the user wrote the formula, for messages.

    Returns
    -------
    list of tuple
        For each column, the name of its coefficient and its value in each row. The offsets come last, and have the
        known coefficient 1.0 in place of a name.
    """
    if not where:
        where = "initial=" if rows.player is None else f"the {prefix} payoff"
    try:
        terms, offsets = _read_formula(formula, parameters)
        columns = _estimated_columns(terms, rows, prefix, formula, learned)
    except Exception as error:
        cause = error.__cause__ or error  # patsy wraps what a factor raises
        if isinstance(cause, TooManyParametersError):
            raise SpecificationError(f"In {where}, {formula!r} has too many terms. {cause}") from None
        raise rows.failure(where, formula, error) from error
    known = [(1.0, evaluate(code, rows, where, learned.terms, KNOWN + code)) for code in offsets]
    estimated = [(plain_name(f"{prefix}.{name}"), values) for name, values in columns.items()]
    return [*estimated, *known]


def linear_columns(
    payoff: Payoff, prefix: str, rows: Rows, learned: Learned, where: str
) -> list[tuple[str | float, Array]]:
    """Evaluate linear terms that are written as a formula or as a mapping. See `formula_columns` for the result."""
    if isinstance(payoff, str):
        return formula_columns(payoff, rows, prefix, learned, (), where)
    if not isinstance(payoff, Mapping) or not all(isinstance(key, str | numbers.Real) for key in payoff):
        raise SpecificationError(
            f"Write {where} as a formula, or a mapping from parameter names to expressions, not {payoff!r}."
        )
    columns: list[tuple[str | float, Array]] = []
    for key, code in payoff.items():
        term = term_of(key) if isinstance(key, str) else f"{KNOWN}{code}"
        columns.append((key, evaluate(code, rows, where, learned.terms, term)))
    return columns
