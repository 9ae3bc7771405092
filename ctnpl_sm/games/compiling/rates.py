"""Gather the parameters of a game's rates, chances and costs, and evaluate their terms.

An estimated rate is its own parameter times the exponential of a weighted sum of *terms*. The terms of a chance are
added to its log odds. A cost has no parameter of its own, and is just the weighted sum of its terms.
"""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import optimize

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games.arrays.rates import RateParams, Rates
from ctnpl_sm.games.arrays.scales import CHANCE, PLAIN, RATE
from ctnpl_sm.games.compiling.expressions import Rows, checked_term, evaluate
from ctnpl_sm.games.compiling.formulas import (
    CENTRE,
    Learned,
    check_parameter_count,
    linear_columns,
    term_of,
)
from ctnpl_sm.games.parameters import Chance, Payoff, Rate
from ctnpl_sm.games.specification import Effort

# A term's key and its values by row. The key is the name of the term's parameter, or else its known coefficient.
_Column: TypeAlias = tuple[str | float, Array]

# What messages call a parameter on each scale.
_NOUN_BY_SCALE = {PLAIN: "term", RATE: "Rate", CHANCE: "Chance"}

# A term that lies more than this many times its range from 0 is measured from its middle, to prevent underflow.
_MOST_RANGES_FROM_ZERO = 20.0

# A constant array with more rows than this is stored as one number, to save memory.
_MOST_ROWS_STORED_IN_FULL = 100_000


def _can_be_centred(key: str | float, values: Array) -> bool:
    """Tell whether a term has a parameter to estimate, and values that are all finite numbers."""
    return isinstance(key, str) and values.dtype.kind in "if" and bool(np.isfinite(values).all())


def _compact(values: Array) -> Array:
    """Return a long constant array as a view of one number, and any other array in contiguous form."""
    if len(values) > _MOST_ROWS_STORED_IN_FULL and not np.ptp(values):
        return np.broadcast_to(values[0], len(values))
    return np.ascontiguousarray(values)


class Rated(NamedTuple):
    """A rate, a chance or a cost on some rows, while the game's parameters are still being gathered.

    Parameters are numbered among those of `RateParameters`, and not yet by their place in θ.

    Attributes
    ----------
    known : ndarray
        The value where it is known, and 0 where it is a parameter.
    param : ndarray
        The number of each row's own parameter, or -1 if it has none.
    terms : dict of ndarray
        For the number of each parameter, the term that it multiplies. The sum of the known terms has the key -1.
    """

    known: Array
    param: Array
    terms: dict[int, Array]

    @classmethod
    def constant(cls, size: int, value: float | Array) -> "Rated":
        """Return `size` rows of known values, from one number or from an array."""
        return cls(np.broadcast_to(np.asarray(value, float), size), np.broadcast_to(np.int64(-1), size), {})

    def take(self, rows: Array) -> "Rated":
        """Return the values on some of the rows."""
        terms = {number: values[rows] for number, values in self.terms.items()}
        return Rated(self.known[rows], self.param[rows], terms)

    @classmethod
    def joined(cls, parts: Sequence["Rated"]) -> "Rated":
        """Return the rows of several parts, one part after another. A term is 0 in the parts that lack it."""
        parts = [cls.constant(0, 0.0), *parts]  # so that there is always something to concatenate
        terms = {}
        for number in {number for part in parts for number in part.terms}:
            terms[number] = np.concatenate([part.terms.get(number, np.zeros(len(part.known))) for part in parts])
        known = np.concatenate([part.known for part in parts])
        param = np.concatenate([part.param for part in parts])
        return cls(known, param, terms)

    def laid_out(self, n_payoff_params: int, n_rate_params: int) -> Rates:
        """Return the rates as a game holds them, with the parameters numbered by their place in θ."""
        terms = None
        if self.terms:
            terms = np.zeros((len(self.known), n_rate_params + 1))
            for number, values in self.terms.items():
                terms[:, number] = values  # The known terms, with the number -1, go in the last column.
        param = np.where(self.param < 0, -1, self.param + n_payoff_params)
        return Rates(_compact(self.known), _compact(param), terms)


class RateParameters:
    """The parameters of the rates, the chances and the costs that the compiler has met so far.

    Attributes
    ----------
    starts, scales : dict
        By name and in order of appearance, each parameter's starting value and the scale on which it is estimated.
    """

    def __init__(self, learned: Learned) -> None:
        self.starts: dict[str, float] = {}
        self.scales: dict[str, int] = {}
        self._learned = learned

    @property
    def gathered(self) -> RateParams:
        """The starts and the scales, as a game holds them."""
        return RateParams(np.array(list(self.starts.values()), float), np.array(list(self.scales.values()), np.int64))

    def _number(self, name: str, scale: int, start: float) -> int:
        """Return a parameter's number. Record the parameter if it is new, and refuse it if its uses conflict."""
        noun = _NOUN_BY_SCALE[scale]
        if self.scales.setdefault(name, scale) != scale:
            raise SpecificationError(
                f"{name!r} names both a {_NOUN_BY_SCALE[self.scales[name]]} and a {noun}; rename one."
            )
        if self.starts.setdefault(name, start) != start and scale != PLAIN:
            raise SpecificationError(
                f"{noun} {name!r} is one parameter, but starts at both {self.starts[name]} and {start}. Give "
                "it one start, or use two names."
            )
        return list(self.starts).index(name)

    def _columns(
        self, payoff: Payoff, prefix: str, rows: Rows, used: Array | slice, where: str, is_centred: bool = False
    ) -> list[_Column]:
        """Evaluate some terms on all the `rows`, and return their values on the rows that are `used`.

        The terms are written as a payoff is. `prefix` begins the names of a formula's parameters, and `where` names
        the terms in messages. With `is_centred`, each term is measured from the value that `_centre` chooses.
        """
        columns = linear_columns(payoff, prefix, rows, self._learned, where)
        if is_centred:
            columns = [(key, self._centred(key, values, rows)) for key, values in columns]
        checked: list[_Column] = []
        for key, values in columns:
            used_rows = rows.take(np.arange(len(values))[used])
            checked.append((key, 1.0 * checked_term(values[used], key, used_rows, where)))
        return checked

    def _centred(self, key: str | float, values: Array, rows: Rows) -> Array:
        """Return a term's values less their centre, or unchanged if the term cannot be centred."""
        return values - self._centre(key, values, rows) if _can_be_centred(key, values) else values

    def _centre(self, name: str | float, values: Array, rows: Rows) -> float:
        """Choose the round value from which a rate's term is measured: 0, unless the term lies very far from it.

        A slope of 0.5 on a year would otherwise make the rate's own parameter smaller than any float.
        """
        spread = np.ptp(values)
        key = (CENTRE, str(name))
        is_settled = self._learned.is_reused or key in self._learned.designs
        if not is_settled and 0 < spread * _MOST_RANGES_FROM_ZERO < np.abs(values).min():
            middle = float(values.min() + spread / 2)
            decimals = -int(np.floor(np.log10(spread)))  # those of the range's leading digit
            self._learned.designs[key] = round(middle, decimals)
            if rows.table.is_whole:
                self._learned.terms[term_of(str(name))] = str(name)
        return self._learned.designs.get(key, 0.0)

    def _numbered_terms(self, columns: list[_Column], starts: Mapping[str, float]) -> dict[int, Array]:
        """Record the terms' parameters, and return the terms as `Rated` holds them. The default start is 0."""
        terms: dict[int, Array] = {}
        for key, values in columns:
            if isinstance(key, str):
                number = self._number(key, PLAIN, starts.get(key, 0.0))
                coefficient = 1.0
            else:
                number = -1
                coefficient = key
            terms[number] = terms.get(number, 0.0) + coefficient * values
        return terms

    def estimated(self, given: Rate | Chance, everywhere: Rows, used: Array) -> Rated:
        """Return a rate or a chance that is to be estimated, on the rows of `everywhere` that are `used`.

        Its terms are evaluated on all the rows, so that a centred term means the same wherever the rate is used.
        """
        scale = RATE if isinstance(given, Rate) else CHANCE
        what = f"{_NOUN_BY_SCALE[scale]} {given.name!r}"
        if isinstance(given, Rate) and given.by is not None:
            group, names = self._groups(given.name, given.by, everywhere.take(used), what)
        else:
            group = np.zeros(len(used), dtype=np.int64)
            names = [given.name]
        param = np.array([self._number(name, scale, given.start) for name in names])[group]

        columns = []
        if given.terms is not None:
            columns = self._columns(given.terms, given.name, everywhere, used, f"terms= of {what}", is_centred=True)
        if isinstance(given.terms, str):
            # The parameter itself is the intercept, and a column of zeros would identify nothing.
            intercept = f"{given.name}.Intercept"
            columns = [(key, values) for key, values in columns if key != intercept and values.any()]
        return Rated(np.zeros(len(used)), param, self._numbered_terms(columns, {}))

    def _groups(self, name: str, by: str, rows: Rows, what: str) -> tuple[Array, list[str]]:
        """Return each row's group under a Rate's ``by=``, and then the name of each group's parameter."""
        values = evaluate(by, rows, f"by= of {what}", self._learned.terms, term_of(name))
        group, labels = pd.factorize(values, sort=True)
        if group.min() < 0:
            raise SpecificationError(f"by= of {what} has no value in {rows.describe(int(group.argmin()))}.")
        check_parameter_count(len(self.starts) + len(labels))
        return group, [f"{name}[{label}]" for label in labels]

    def cost(self, effort: Effort, rows: Rows) -> Rated:
        """Return an effort's cost on some rows. Its new parameters start where it is positive, if that is possible."""
        given: Any = {1: effort.cost} if isinstance(effort.cost, numbers.Real) else effort.cost
        columns = self._columns(given, effort.name, rows, slice(None), f"the cost of effort {effort.name!r}")
        new_terms = {key: values for key, values in columns if isinstance(key, str) and key not in self.starts}
        # This part of the cost is due to the known terms, and to the parameters that already have a start.
        settled_cost = sum(
            (self.starts.get(key, 0.0) if isinstance(key, str) else key) * values for key, values in columns
        )
        starts = _starts_of_cost(new_terms, settled_cost) if new_terms else {}
        return Rated.constant(len(rows.state), 0.0)._replace(terms=self._numbered_terms(columns, starts))


def _starts_of_cost(new_terms: Mapping[str, Array], settled_cost: Array | float) -> dict[str, float]:
    """Return starts for the coefficients of `new_terms`, which are added to `settled_cost` to make a cost.

    The goal is a cost of 1 in every row, or the mean of the settled cost over the distinct rows if that is larger.
    Least squares is tried first. If it leaves a cost at or below 1% of the goal, a linear program seeks the lowest
    mean cost that is at least 10% of the goal in every row.
    """
    distinct_rows = np.unique(np.column_stack([*new_terms.values(), settled_cost]), axis=0)
    design = distinct_rows[:, :-1]
    known = distinct_rows[:, -1]
    goal = max(known.mean(), 1.0)
    coefficients = np.linalg.lstsq(design, goal - known, rcond=None)[0]
    if (design @ coefficients + known).min() <= 0.01 * goal:
        program = optimize.linprog(design.mean(axis=0), A_ub=-design, b_ub=known - 0.1 * goal, bounds=(None, None))
        if program.success:
            coefficients = program.x
    return dict(zip(new_terms, coefficients.round(12).tolist(), strict=True))
