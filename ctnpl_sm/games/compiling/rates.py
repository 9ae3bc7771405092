"""Gather the parameters of a game's rates, chances and costs, and their terms."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError
from ctnpl_sm.games.arrays.rates import RateParams, Rates
from ctnpl_sm.games.arrays.scales import CHANCE, PLAIN, RATE
from ctnpl_sm.games.compiling.expressions import Rows, checked_term, evaluate
from ctnpl_sm.games.compiling.formulas import CENTRE, KNOWN, Learned, check_parameter_count, formula_columns, term_of
from ctnpl_sm.games.parameters import Chance, Payoff, Rate
from ctnpl_sm.games.specification import Effort

_WHAT = {PLAIN: "term", RATE: "Rate", CHANCE: "Chance"}

_FAR = 20.0  # a term that lies so many times its range from 0 is measured from its middle
_MANY_ROWS = 100_000  # from which a constant is held as one number


def _is_numeric_term(key: str | float, values: Array) -> bool:
    return isinstance(key, str) and values.dtype.kind in "if" and bool(np.isfinite(values).all())


class Rated(NamedTuple):
    """A rate, a chance or a cost on some rows: its known part, its own parameter or -1, and its terms by parameter.

    Parameters are numbered among those gathered here. Known terms are under -1.
    """

    known: Array
    param: Array
    terms: dict[int, Array]

    @classmethod
    def constant(cls, size: int, value: float | Array) -> "Rated":
        """Give known values."""
        return cls(np.broadcast_to(np.asarray(value, float), size), np.broadcast_to(np.int64(-1), size), {})

    def take(self, rows: Array) -> "Rated":
        """Keep some rows."""
        return Rated(self.known[rows], self.param[rows], {number: x[rows] for number, x in self.terms.items()})

    @classmethod
    def joined(cls, parts: Sequence["Rated"]) -> "Rated":
        """Put several end to end."""
        parts, numbers = [cls.constant(0, 0.0), *parts], {number for part in parts for number in part.terms}
        terms = {n: np.concatenate([x.terms.get(n, np.zeros(len(x.known))) for x in parts]) for n in numbers}
        return cls(np.concatenate([x.known for x in parts]), np.concatenate([x.param for x in parts]), terms)

    def laid_out(self, n_before: int, n_own: int) -> Rates:
        """Return the rates as a game holds them, given the numbers of payoff parameters and of rate parameters."""
        terms = np.zeros((len(self.known), n_own + 1)) if self.terms else None
        for number, values in self.terms.items():
            terms[:, number] = values  # type: ignore[index]
        known, param = (
            np.broadcast_to(x[0], len(x)) if len(x) > _MANY_ROWS and not np.ptp(x) else np.ascontiguousarray(x)
            for x in (self.known, np.where(self.param < 0, -1, self.param + n_before))
        )
        return Rates(known, param, terms)


class RateParameters:
    """The parameters met so far, with their starts and their scales."""

    def __init__(self, learned: Learned) -> None:
        self.starts, self.scales, self._learned = dict[str, float](), dict[str, int](), learned

    @property
    def gathered(self) -> RateParams:
        """The starts and the scales, as a game holds them."""
        return RateParams(np.array(list(self.starts.values()), float), np.array(list(self.scales.values()), np.int64))

    def _number(self, name: str, scale: int, start: float) -> int:
        if self.scales.setdefault(name, scale) != scale:
            raise SpecificationError(
                f"{name!r} names both a {_WHAT[self.scales[name]]} and a {_WHAT[scale]}; rename one."
            )
        if self.starts.setdefault(name, start) != start and scale != PLAIN:
            raise SpecificationError(
                f"{_WHAT[scale]} {name!r} is one parameter, but starts at both {self.starts[name]} and {start}. Give "
                "it one start, or use two names."
            )
        return list(self.starts).index(name)

    def _columns(
        self, payoff: Payoff, prefix: str, rows: Rows, used: Array | slice, where: str, is_centred: bool = False
    ) -> list[tuple[str | float, Array]]:
        """Evaluate terms on some rows, and keep their values on those that are used."""
        if isinstance(payoff, str):
            columns = formula_columns(payoff, rows, prefix, self._learned, (), where)
        elif isinstance(payoff, Mapping) and all(isinstance(key, str | numbers.Real) for key in payoff):
            names = {key: term_of(key) if isinstance(key, str) else f"{KNOWN}{code}" for key, code in payoff.items()}
            columns = [
                (key, evaluate(code, rows, where, self._learned.terms, names[key])) for key, code in payoff.items()
            ]
        else:
            raise SpecificationError(
                f"Write {where} as a formula, or a mapping from parameter names to expressions, not {payoff!r}."
            )
        if is_centred:
            columns = [
                (key, x - self._centre(key, x, rows)) if _is_numeric_term(key, x) else (key, x) for key, x in columns
            ]
        return [
            (key, 1.0 * checked_term(x[used], key, rows.take(np.arange(len(x))[used]), where)) for key, x in columns
        ]

    def _centre(self, name: str | float, values: Array, rows: Rows) -> float:
        """Choose the round value from which a rate's term is measured: 0, unless the term lies very far from it.

        A slope of 0.5 on a year would otherwise make the rate's own parameter smaller than any float.
        """
        spread, key = np.ptp(values), (CENTRE, str(name))
        if (
            not self._learned.is_reused
            and key not in self._learned.designs
            and 0 < spread * _FAR < np.abs(values).min()
        ):
            self._learned.designs[key] = round(float(values.min() + spread / 2), -int(np.floor(np.log10(spread))))
            if rows.table.is_whole:
                self._learned.terms[term_of(str(name))] = str(name)
        return self._learned.designs.get(key, 0.0)

    def _gathered(self, columns: list[tuple[str | float, Array]], starts: Mapping[str, float]) -> dict[int, Array]:
        terms: dict[int, Array] = {}
        for key, values in columns:
            number = self._number(key, PLAIN, starts.get(key, 0.0)) if isinstance(key, str) else -1
            terms[number] = terms.get(number, 0.0) + (1.0 if isinstance(key, str) else key) * values
        return terms

    def estimated(self, given: Rate | Chance, everywhere: Rows, used: Array) -> Rated:
        """Give a rate or a chance to estimate, on some rows. Its terms see all, so they mean the same in each use."""
        scale, by = (RATE, given.by) if isinstance(given, Rate) else (CHANCE, None)
        group, names, what = np.zeros(len(used), dtype=np.int64), [given.name], f"{_WHAT[scale]} {given.name!r}"
        if by is not None:
            rows = everywhere.take(used)
            group, labels = pd.factorize(
                evaluate(by, rows, f"by= of {what}", self._learned.terms, term_of(given.name)), sort=True
            )
            if group.min() < 0:
                raise SpecificationError(f"by= of {what} has no value in {rows.describe(int(group.argmin()))}.")
            check_parameter_count(len(self.starts) + len(labels))
            names = [f"{given.name}[{label}]" for label in labels]
        param, columns = np.array([self._number(name, scale, given.start) for name in names])[group], []
        if given.terms is not None:
            columns = self._columns(given.terms, given.name, everywhere, used, f"terms= of {what}", is_centred=True)
        if isinstance(given.terms, str):  # the parameter itself is the intercept
            columns = [(key, x) for key, x in columns if key != f"{given.name}.Intercept" and x.any()]
        return Rated(np.zeros(len(used)), param, self._gathered(columns, {}))

    def cost(self, effort: Effort, rows: Rows) -> Rated:
        """Give an effort's cost, with starts at which it is positive and near 1, if there are such."""
        given: Any = {1: effort.cost} if isinstance(effort.cost, numbers.Real) else effort.cost
        columns = self._columns(given, effort.name, rows, slice(None), f"the cost of effort {effort.name!r}")
        new = {key: x for key, x in columns if isinstance(key, str) and key not in self.starts}
        rest = sum((self.starts.get(key, 0.0) if isinstance(key, str) else key) * x for key, x in columns)
        starts = {}
        if new:
            cases = np.unique(np.column_stack([*new.values(), rest]), axis=0)
            design, known, goal = cases[:, :-1], cases[:, -1], max(cases[:, -1].mean(), 1.0)
            found = np.linalg.lstsq(design, goal - known, rcond=None)[0]
            if (design @ found + known).min() <= 0.01 * goal:
                feasible = optimize.linprog(design.mean(axis=0), -design, known - 0.1 * goal, bounds=(None, None))
                found = feasible.x if feasible.success else found
            starts = dict(zip(new, found.round(12).tolist(), strict=True))
        return Rated.constant(len(rows.state), 0.0)._replace(terms=self._gathered(columns, starts))
