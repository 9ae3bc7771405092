"""Read rows that show only part of the state: hidden columns, blanks, measurements and sampled columns."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from ctnpl_sm._reading import MISSING, read_levels
from ctnpl_sm._typing import Array, Column
from ctnpl_sm.exceptions import DataError, SpecificationError, listing
from ctnpl_sm.games import (
    BLOCK,
    Learned,
    Rows,
    StateTable,
    Task,
    checked_term,
    evaluate,
    formula_columns,
    number_rows,
    plain,
    term_of,
)
from ctnpl_sm.panels.measurements import Unseen, state_groups
from ctnpl_sm.panels.panel import Panel
from ctnpl_sm.panels.reading.rows import SortedRows

_COLLINEARITY_TOLERANCE = 1e-7  # a regressor with no larger a share of its norm left unexplained is redundant


def _names(given: Sequence[str] | None, argument: str, known: Collection[str]) -> tuple[str, ...]:
    """Return the distinct names that a user gave for an argument, and refuse any that is not `known`."""
    names = (given,) if isinstance(given, str) else tuple(given or ())
    unknown = [name for name in names if name not in known]
    if unknown:
        raise SpecificationError(
            f"{argument}= names {listing(unknown)}, but it takes only {listing(known)}. Write the game as if "
            "everything were seen."
        )
    return tuple(dict.fromkeys(names))


def _independent_columns(centred: Array, design: pd.DataFrame) -> list[int]:
    """Return the columns of `centred` that are not combinations of earlier ones, by Gram-Schmidt.

    What is left of a column is judged against the norm of the same column of `design`, before it was centred.
    """
    kept = []
    basis = np.empty((len(centred), 0))
    for number, column in enumerate(centred.T):
        residual = column - basis @ (basis.T @ column)
        if np.linalg.norm(residual) > _COLLINEARITY_TOLERANCE * np.linalg.norm(design[number]):
            kept.append(number)
            basis = np.column_stack([basis, residual / np.linalg.norm(residual)])
    return kept


class IncompleteRows(SortedRows):
    """Rows that may allow several states. Each row's `state` is only one example of those that it allows."""

    is_complete = False
    fixed: Collection[str] = ()  # the columns that nothing moves

    def _read_options(self, observed: Mapping[str, str]) -> None:
        """Check the layout's options that hide part of the state, and keep the hidden and the sampled columns."""
        layout = self.layout
        table = self.table
        if observed or layout.sampled or layout.missing == "integrate" or layout.initial == "steady":
            table.require(Task.PARTLY_SEEN_ROWS)
        taken = set(observed) & set(table.names)
        if taken:
            raise SpecificationError(
                f"observed= names {listing(taken)}, which is a state column. Its keys are the data's own columns."
            )
        self.hidden = _names(layout.hidden, "hidden", table.names)
        unhidden = [name for name in (*table.names, *observed) if name not in self.hidden]
        self._sampled = _names(layout.sampled, "sampled", unhidden)
        if layout.initial is not None and (
            not isinstance(layout.initial, str) or (layout.initial != "steady" and not self.hidden)
        ):
            raise SpecificationError(f"initial must be 'steady' or, with hidden=, a formula; not {layout.initial!r}.")

    def _read_columns(self) -> tuple[dict[Column, Array], Collection[Column]]:
        """Return the numbers of the levels in each measurement, and the measurements that may be blank."""
        table = self.table
        source = self.source
        observed = dict(self.layout.observed or {})
        self._read_options(observed)
        # The data need not have a state column that some expression in `observed=` uses.
        in_expressions = {
            name
            for name in table.names
            for expression in observed.values()
            if re.search(rf"\b{re.escape(name)}\b", str(expression))
        }
        ignored = [name for name in self.hidden if source.matches(name)]
        if ignored:
            source.remark(f"The data's own column {listing(ignored)} is not used, since it is hidden.")

        self._measures: dict[str, Array] = {}  # each measurement's level in each state of one market
        codes: dict[Column, Array] = {}  # each measurement's level in each row
        for name in table.names:
            if name not in self.hidden and (name not in in_expressions or source.matches(name)):
                self._measures[name] = table.codes[name][: table.n_local]
                codes[name] = read_levels(source, name, table.levels[name], self.place_in_data)
        for name, expression in observed.items():
            values = plain(evaluate(expression, Rows.every(StateTable(table.local)), "observed="))
            self._measures[name], levels = pd.factorize(values, sort=True)
            codes[name] = read_levels(source, name, levels, self.place_in_data, "named in observed=")
        if not codes:
            raise SpecificationError(
                "Every state column is hidden, so the data say nothing. Name a measurement in observed=."
            )

        # If the data have such a column, with blanks, it counts as sampled.
        self._sampled += tuple(name for name in in_expressions if name in codes and np.any(codes[name] == MISSING))
        may_be_blank = list(codes) if self.layout.missing == "integrate" else self._sampled
        return codes, may_be_blank

    @property
    def hides_something(self) -> bool:
        """Whether any row allows more than one state, or the first rows count too."""
        whole = all(self.shows(name).all() for name in self.table.names)
        return not whole or bool(self._sampled or self.layout.observed or self.layout.initial)

    @property
    def _shown(self) -> Array:
        """The level of each measurement (column) in each sorted row."""
        return np.column_stack([self.codes[name] for name in self._measures])

    def _find_states(self) -> Array:
        """Return one state that each row allows, and refuse a row that allows none. Keep the patterns in `_design`."""
        table = self.table
        # The table may have changed since the columns were read, to one that has the rows' states.
        state_columns = {name: table.codes[name][: table.n_local] for name in table.names if name in self._measures}
        nothing = np.empty((0, 3), dtype=np.int64)
        design = Unseen(
            hidden=self.hidden,
            names=tuple(self._measures),
            measures=np.array(list((self._measures | state_columns).values()), np.int64),
            is_dated=np.array([name not in self._sampled for name in self._measures]),
            patterns=nothing,
            regressors=np.ones((table.n_states, 1)),
            terms=nothing,
            is_steady=self.layout.initial == "steady",
            allows_ties=False,
            block=table.block_of_local,
        )
        self._design, pattern = design.showing(self._shown)
        allowed = self._design.allowed
        bad = (np.diff(allowed.indptr) == 0)[pattern]
        if bad.any():
            raise DataError(
                f"No state of the game can produce the row at {self.place(int(bad.argmax()))}: its columns "
                f"{listing(self._measures)} contradict each other, or make a state that the game lacks. Correct "
                "the row."
            )
        example = allowed.indices[allowed.indptr[pattern]].astype(np.int64)
        return table.in_blocks(example, self.codes.get(BLOCK, 0))

    def _candidates(self) -> tuple[Array, Array]:
        """List the states that the rows allow. Return each one's row, and then the state."""
        design, pattern = self._design.showing(self._shown)
        return design.candidates(pattern, self.state)

    def dated(self, state: Array) -> Array:
        """Number the dated measurements of each state."""
        return self._design.dated[state % self.table.n_local]

    @property
    def has_reading(self) -> Array:
        """Mark the rows that show a sampled column."""
        return (self._shown[:, ~self._design.is_dated] != MISSING).any(axis=1)

    def attach(
        self,
        panel: Panel,
        before: Array,
        after: Array,
        closing: Array | None = None,
        ties: bool = False,
        lags: Mapping[str, Array] | None = None,
    ) -> Panel:
        """Return the panel with the patterns at each observation's two ends, and with the first rows' distribution.

        `SortedRows.attach` describes the arguments. A `closing` row repeats only the dated measurements. With `lags`,
        a market's first observation starts from its lagged columns, and nature takes no step in it.
        """
        panel = super().attach(panel, before, after, closing)
        shown = self._shown
        measurements = list(self._measures)
        at_start, at_end = shown[before], shown[after]
        if closing is not None:
            at_end[np.ix_(closing, ~self._design.is_dated)] = MISSING
        if lags:
            is_first_row = before == after
            # The row's `observed=` measurements describe the state after the choices, and not the state before.
            at_start[np.ix_(is_first_row, [name not in self.table.names for name in measurements])] = MISSING
            for name in set(lags) & set(measurements):
                at_start[is_first_row, measurements.index(name)] = lags[name][before[is_first_row]]
            panel = dataclasses.replace(panel, gap=1.0 * ~is_first_row)
        unseen, pattern = dataclasses.replace(self._design, allows_ties=ties).showing(np.vstack([at_start, at_end]))
        origin_pattern, target_pattern = np.split(pattern, 2)
        first = panel.first
        unseen, initial_names = self._with_logit(
            unseen, origin_pattern[first], panel.origin[first], panel.starts[first]
        )

        n_blanks = int(np.count_nonzero(shown == MISSING))
        if n_blanks:
            self.source.remark(f"Blank cells, which are summed over: {n_blanks:,}.")
        unhidden = [name for name in self.table.names if name not in self.hidden]
        if not unseen.is_steady and not all(self.shows(name)[before[first]].all() for name in unhidden):
            self.source.remark(
                "What first rows leave blank is filled in from a log-linear model of all the first rows, whose own "
                "error is not in the standard errors."
            )
        sample = dataclasses.replace(
            panel.sample, hidden=self.hidden, initial_names=tuple(initial_names), counts_first_rows=unseen.is_steady
        )
        return dataclasses.replace(
            panel, sample=sample, origin_pattern=origin_pattern, target_pattern=target_pattern, unseen=unseen
        )

    def _regressors(self) -> dict[str, Array]:
        """Return the regressors of the first rows' logit, by name, each with a value for every state."""
        table = self.table
        formula = self.layout.initial
        if formula == "steady" or not self.hidden:
            return {"Intercept": np.ones(table.n_states)}
        if formula is None:
            unhidden = {
                name: values
                for name, values in table.numeric(covariates=True).items()
                if term_of(name) not in self.hidden and name not in self.hidden
            }
            return {"Intercept": np.ones(table.n_states)} | unhidden
        used = [name for name in self.hidden if re.search(rf"\b{re.escape(name)}\b", formula)]
        if used:
            raise SpecificationError(
                f"initial= gives the distribution of {listing(used)}, so it can use only the other columns."
            )
        rows = Rows.every(table)
        terms = formula_columns(formula, rows, "initial", Learned({}, {}), ())
        if not all(isinstance(name, str) for name, _ in terms):
            raise SpecificationError("initial= takes no offset(...). Give it as a term, and hold that with fixed=.")
        return {str(name).removeprefix("initial."): checked_term(x, name, rows, "initial=") for name, x in terms}

    def _with_logit(self, unseen: Unseen, pattern: Array, example: Array, times: Array) -> tuple[Unseen, list[str]]:
        """Return `unseen` with the logit for the hidden columns at the first rows, and the logit's coefficients' names.

        A coefficient is left out if the first rows cannot tell it from the others.

        Parameters
        ----------
        unseen : Unseen
        pattern, example, times : ndarray, shape (n_markets,)
            For each market's first row: the number of its pattern, a state of its block, and its time.
        """
        table = self.table
        regressors = self._regressors()
        terms = [
            (column, level, regressor)
            for column, name in enumerate(self.hidden)
            for level in range(1, len(table.levels[name]))
            for regressor in range(len(regressors))
        ]
        if unseen.is_steady:  # The steady state itself covers the hidden columns that move.
            table.require(Task.STEADY_FIRST_ROWS)
            terms = [term for term in terms if self.hidden[term[0]] in self.fixed]
        # The regressors are kept once for each state and value of the covariates, as `in_settings` numbers them.
        values = np.array(list(regressors.values())).reshape(-1, table.n_states).T
        values = values[np.unique(table.in_settings(np.arange(table.n_states)), return_index=True)[1]]
        unseen = dataclasses.replace(unseen, regressors=values, terms=np.array(terms, dtype=np.int64).reshape(-1, 3))

        # Only the variation among candidates that share a row and its unhidden columns identifies a coefficient.
        distinct = number_rows(pattern, table.in_settings(example, times))[1]
        owner, state = unseen.candidates(pattern[distinct], example[distinct])
        design = pd.DataFrame(unseen.design(table, state, times[distinct][owner]))
        unhidden_part = state_groups(table, [name for name in table.names if name not in self.hidden])[state]
        centred = design
        if terms:
            centred = design - design.groupby([owner, unhidden_part]).transform("mean")
        kept = _independent_columns(centred.to_numpy(), design)

        names = []
        for column, level, regressor in terms:
            name = self.hidden[column]
            names.append(f"initial.{name}[{table.levels[name][level]}].{list(regressors)[regressor]}")
        if self.layout.initial not in (None, "steady") and len(kept) < len(terms):
            self.source.remark(
                f"Left out of initial=, since the first rows do not vary in them: {listing(np.delete(names, kept))}."
            )
        return dataclasses.replace(unseen, terms=unseen.terms[kept]), [names[number] for number in kept]
