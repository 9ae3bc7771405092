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


def _names(given: Sequence[str] | None, argument: str, known: Collection[str]) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else tuple(given or ())
    if unknown := [name for name in names if name not in known]:
        raise SpecificationError(
            f"{argument}= names {listing(unknown)}, but it takes only {listing(known)}. Write the game as if "
            "everything were seen."
        )
    return tuple(dict.fromkeys(names))


class IncompleteRows(SortedRows):
    """Rows whose `state` is only one of those that they allow."""

    is_complete = False
    fixed: Collection[str] = ()  # the columns that nothing moves

    def _read_columns(self) -> tuple[dict[Column, Array], Collection[Column]]:
        layout, table, source = self.layout, self.table, self.source
        observed = dict(layout.observed or {})
        if observed or layout.sampled or layout.missing == "integrate" or layout.initial == "steady":
            table.require(Task.PARTLY_SEEN_ROWS)
        if taken := set(observed) & set(table.names):
            raise SpecificationError(
                f"observed= names {listing(taken)}, which is a state column. Its keys are the data's own columns."
            )
        self.hidden = _names(layout.hidden, "hidden", table.names)
        self._sampled = _names(
            layout.sampled, "sampled", [name for name in (*table.names, *observed) if name not in self.hidden]
        )
        if layout.initial is not None and (
            not isinstance(layout.initial, str) or (layout.initial != "steady" and not self.hidden)
        ):
            raise SpecificationError(f"initial must be 'steady' or, with hidden=, a formula; not {layout.initial!r}.")
        measured = {
            name
            for name in table.names
            for code in observed.values()
            if re.search(rf"\b{re.escape(name)}\b", str(code))
        }
        if ignored := [name for name in self.hidden if source.matches(name)]:
            source.remark(f"The data's own column {listing(ignored)} is not used, since it is hidden.")
        self._measures, codes = dict[str, Array](), dict[Column, Array]()
        for name in table.names:
            if name not in self.hidden and (name not in measured or source.matches(name)):
                self._measures[name] = table.codes[name][: table.n_local]
                codes[name] = read_levels(source, name, table.levels[name], self.place_in_data)
        for name, code in observed.items():
            values = plain(evaluate(code, Rows.every(StateTable(table.local)), "observed="))
            self._measures[name], levels = pd.factorize(values, sort=True)
            codes[name] = read_levels(source, name, levels, self.place_in_data, "named in observed=")
        if not codes:
            raise SpecificationError(
                "Every state column is hidden, so the data say nothing. Name a measurement in observed=."
            )
        self._sampled += tuple(name for name in measured if name in codes and np.any(codes[name] == MISSING))
        return codes, list(codes) if layout.missing == "integrate" else self._sampled

    @property
    def hides_something(self) -> bool:
        """Whether any row allows more than one state, or the first rows count too."""
        whole = all(self.shows(name).all() for name in self.table.names)
        return not whole or bool(self._sampled or self.layout.observed or self.layout.initial)

    @property
    def _shown(self) -> Array:
        return np.column_stack([self.codes[name] for name in self._measures])

    def _find_states(self) -> Array:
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
        if (bad := (np.diff(allowed.indptr) == 0)[pattern]).any():
            raise DataError(
                f"No state of the game can produce the row at {self.place(int(bad.argmax()))}: its columns "
                f"{listing(self._measures)} contradict each other, or make a state that the game lacks. Correct "
                "the row."
            )
        example = allowed.indices[allowed.indptr[pattern]].astype(np.int64)
        return table.in_blocks(example, self.codes.get(BLOCK, 0))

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
        """Add the patterns, and set up the first rows' distribution.

        A `closing` row, added at the end of a history, repeats only what is dated. `lags` are the players' columns
        before a market's first row, from which nature takes no step.
        """
        shown, names = self._shown, list(self._measures)
        first, second = shown[before], shown[after]
        if closing is not None:
            second[np.ix_(closing, ~self._design.is_dated)] = MISSING
        if lags:
            alone = before == after
            first[np.ix_(alone, [name not in self.table.names for name in names])] = MISSING
            for name in set(lags) & set(names):
                first[alone, names.index(name)] = lags[name][before[alone]]
            panel = dataclasses.replace(panel, gap=1.0 * ~alone)
        unseen, pattern = dataclasses.replace(self._design, allows_ties=ties).showing(np.vstack([first, second]))
        origin, target = np.split(pattern, 2)
        unseen, names = self._with_logit(
            unseen, origin[panel.first], panel.origin[panel.first], panel.starts[panel.first]
        )
        if blanks := int(np.count_nonzero(shown == MISSING)):
            self.source.remark(f"Blank cells, which are summed over: {blanks:,}.")
        if not unseen.is_steady and not all(
            self.shows(name)[before[panel.first]].all() for name in self.table.names if name not in self.hidden
        ):
            self.source.remark(
                "What first rows leave blank is filled in from a log-linear model of all the first rows, whose own "
                "error is not in the standard errors."
            )
        sample = dataclasses.replace(
            panel.sample, hidden=self.hidden, initial_names=tuple(names), counts_first_rows=unseen.is_steady
        )
        return dataclasses.replace(panel, sample=sample, origin_pattern=origin, target_pattern=target, unseen=unseen)

    def _regressors(self) -> dict[str, Array]:
        table, formula = self.table, self.layout.initial
        if formula == "steady" or not self.hidden:
            return {"Intercept": np.ones(table.n_states)}
        if formula is None:
            columns = table.numeric(covariates=True).items()
            return {"Intercept": np.ones(table.n_states)} | {
                name: x for name, x in columns if term_of(name) not in self.hidden and name not in self.hidden
            }
        if used := [name for name in self.hidden if re.search(rf"\b{re.escape(name)}\b", formula)]:
            raise SpecificationError(
                f"initial= gives the distribution of {listing(used)}, so it can use only the other columns."
            )
        rows = Rows.every(table)
        terms = formula_columns(formula, rows, "initial", Learned({}, {}), ())
        if not all(isinstance(name, str) for name, _ in terms):
            raise SpecificationError("initial= takes no offset(...). Give it as a term, and hold that with fixed=.")
        return {str(name).removeprefix("initial."): checked_term(x, name, rows, "initial=") for name, x in terms}

    def _with_logit(self, unseen: Unseen, pattern: Array, example: Array, times: Array) -> tuple[Unseen, list[str]]:
        """Choose the logit's coefficients, leaving out any that the first rows cannot tell from the others."""
        table, regressors = self.table, self._regressors()
        terms = [
            (n, level, x)
            for n, name in enumerate(self.hidden)
            for level in range(1, len(table.levels[name]))
            for x in range(len(regressors))
        ]
        if unseen.is_steady:  # The steady state itself covers the hidden columns that move.
            table.require(Task.STEADY_FIRST_ROWS)
            terms = [term for term in terms if self.hidden[term[0]] in self.fixed]
        values = np.array(list(regressors.values())).reshape(-1, table.n_states).T
        values = values[np.unique(table.in_settings(np.arange(table.n_states)), return_index=True)[1]]
        unseen = dataclasses.replace(unseen, regressors=values, terms=np.array(terms, dtype=np.int64).reshape(-1, 3))
        rows = number_rows(pattern, table.in_settings(example, times))[1]
        owner, state = unseen.candidates(pattern[rows], example[rows])
        design = pd.DataFrame(unseen.design(table, state, times[rows][owner]))
        group = [owner, state_groups(table, [name for name in table.names if name not in self.hidden])[state]]
        centred = (design - design.groupby(group).transform("mean")).to_numpy() if terms else design.to_numpy()
        kept, basis = [], np.empty((len(state), 0))
        for number, column in enumerate(centred.T):
            rest = column - basis @ (basis.T @ column)
            if np.linalg.norm(rest) > 1e-7 * np.linalg.norm(design[number]):
                kept.append(number)
                basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
        names = [
            f"initial.{self.hidden[n]}[{table.levels[self.hidden[n]][level]}].{list(regressors)[x]}"
            for n, level, x in terms
        ]
        if self.layout.initial not in (None, "steady") and len(kept) < len(terms):
            self.source.remark(
                f"Left out of initial=, since the first rows do not vary in them: {listing(np.delete(names, kept))}."
            )
        return dataclasses.replace(unseen, terms=unseen.terms[kept]), [names[number] for number in kept]
