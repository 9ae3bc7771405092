"""What an equilibrium predicts from some rows: the sample's last, or a user's, whose hidden columns are filled in."""

import numbers
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._reading.cells import distinct
from ctnpl_sm._reading.frames import Source
from ctnpl_sm._runtime import check_memory
from ctnpl_sm._typing import Array, Key
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.exceptions import DataError, check_option, listing
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.games.states.table import StateTable
from ctnpl_sm.likelihoods.base import Likelihood
from ctnpl_sm.likelihoods.latent.new_rows import posterior_states
from ctnpl_sm.panels.panel import Sample
from ctnpl_sm.panels.reading.covariates import OTHER_VALUES


class Observations(NamedTuple):
    """A model's game and sample, and its likelihood unless the data were removed."""

    game: BaseGame
    sample: Sample
    likelihood: Likelihood | None

    def require(self) -> Likelihood:
        """Give the likelihood, or say that it is gone."""
        if self.likelihood is None:
            raise DataError(
                "This needs the observations, which were removed. Use results that were saved with "
                "remove_data=False, or fit again."
            )
        return self.likelihood

    @property
    def market_key(self) -> Key:
        """The columns that named the market in the data."""
        return None if self.likelihood is None else list(self.likelihood.panel.traits.labels.names)

    def trimmed(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Leave out the covariates that repeat the fitted markets', or that the fit's data had on another scale."""
        markets, source = self.game.table.markets, Source(rows)
        if markets is None or not (names := [name for name in markets.covariates if source.matches(name)]):
            return source.frame
        wrong = dict.fromkeys(names, 0)
        with suppress(DataError):  # the rows may be of new markets
            market = markets.of_rows(source, self.market_key)
            wrong = {} if market is None else markets.contradicted(source, market)
        spare = [
            x for x in names if x not in wrong or any(OTHER_VALUES.format(x) in text for text in self.sample.remarks)
        ]
        return source.frame.drop(columns=[source.matches(name)[0] for name in spare], errors="ignore")


class Starts(NamedTuple):
    """Some rows' labels; and, for each state that a row may be in, the row, the state, its chance and its market."""

    labels: pd.Index
    row: Array
    state: Array
    chance: Array
    market: Array  # in the game's table of markets; 0 if it has none


def starting_states(
    known: Observations, rows: pd.DataFrame | None, params: Array, choices: ChoiceProbabilities, game: BaseGame
) -> Starts:
    """Place rows, or by default each market's last, in the fitted game or in the same on other markets.

    A hidden column that the rows lack takes the posterior of the row's market at its last row, if that market was
    in the sample. A new market's takes the posterior given its own rows so far.
    """
    table, size = game.table, game.table.n_local
    if rows is None:
        labels = known.require().panel.traits.labels
        market, state, chance = known.require().last_states(params, choices)
        present, row = np.unique(market, return_inverse=True)
        labels, listed = labels[present], None if table.markets is None else table.markets.require(labels[present])
        state = known.game.table.match_local(table)[state % known.game.n_states]
    else:
        source = Source(known.trimmed(rows))
        labels, listed = source.frame.index, table.markets_of(source, known.market_key)
        if table.markets is not None and listed is None:
            raise DataError(
                f"Each market has its own equilibrium, so the rows need a column {listing(table.markets.labels.names)}."
            )
        if known.sample.hidden and not _show_everything(source, table):
            row, state, chance = posterior_states(known.require(), source, params, choices, game, listed)
        else:
            row, state, chance = np.arange(len(labels)), table.read(source, known.market_key)[0], np.ones(len(labels))
    listed = np.zeros(len(labels), dtype=np.int64) if listed is None else listed
    return Starts(labels, row, table.rows[listed[row] * size + state], chance, listed[row])


def _show_everything(source: Source, table: StateTable) -> bool:
    return all(
        source.matches(name) and distinct(source.column(name, "a state variable"))[0].min() >= 0 for name in table.names
    )


_MAX_CELLS = 200_000_000


def predict(equilibrium: BaseEquilibrium, starts: Starts, horizon: float, which: str) -> pd.DataFrame:
    """Predict the variables' means, or the states' probabilities."""
    check_option("which", which, ("mean", "prob"))
    if not isinstance(horizon, numbers.Real) or not 0 <= horizon < np.inf:
        raise ValueError(f"horizon must be one finite number or duration, not negative; got {horizon!r}.")
    table, size = equilibrium.game.table, equilibrium.game.n_states
    origins, column = np.unique(starts.state, return_inverse=True)
    mix = sparse.csr_array((starts.chance, (starts.row, column)), shape=(len(starts.labels), len(origins)))
    if which == "mean":
        variables = table.numeric()
        means = equilibrium.propagate(np.column_stack(list(variables.values())), origins, horizon)
        return pd.DataFrame(mix @ means, starts.labels, list(variables))
    remedy = "Predict for fewer rows, or use which='mean'."
    if len(starts.labels) * size > _MAX_CELLS:
        raise ValueError(
            f"{len(starts.labels):,} rows by {size:,} states is more than {_MAX_CELLS:,} probabilities. {remedy}"
        )
    # Blocks do not mix, so the origins that are one state of different blocks share a column.
    shared, lane = np.unique(origins % size, return_inverse=True)
    check_memory(24.0 * (len(starts.labels) * size + table.n_states * len(shared)), "These probabilities", remedy)
    mass = np.zeros((table.n_states, len(shared)))
    mass[origins, lane] = 1.0
    ahead = equilibrium.propagate(mass, np.arange(table.n_states), horizon, forward=True).reshape(-1, size, len(shared))
    return pd.DataFrame(mix @ ahead[origins // size, :, lane], starts.labels, table.local_index)
