"""What an equilibrium predicts from some rows: the sample's last, or a user's, whose hidden columns are filled in."""

import numbers
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._reading.frames import Source
from ctnpl_sm._reading.ids import match_ids, require_ids
from ctnpl_sm._runtime import check_memory
from ctnpl_sm._typing import Array, Key
from ctnpl_sm.equilibrium.base import BaseEquilibrium
from ctnpl_sm.equilibrium.operator.choices import ChoiceProbabilities
from ctnpl_sm.exceptions import DataError, check_option, listing
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.likelihoods.base import Likelihood
from ctnpl_sm.likelihoods.latent.base import LatentLikelihood
from ctnpl_sm.markov.graph import indicator
from ctnpl_sm.markov.trellis import log_shares
from ctnpl_sm.panels.measurements import state_groups
from ctnpl_sm.panels.panel import Sample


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
    in the sample. Otherwise it takes the distribution of `initial=`.
    """
    table, size = game.table, game.table.n_local
    if rows is None:
        labels = known.require().panel.traits.labels
        market, state, chance = known.require().last_states(params, choices)
        present, row = np.unique(market, return_inverse=True)
        labels, listed = labels[present], None if table.markets is None else table.markets.require(labels[present])
        state = known.game.table.match_local(table)[state % known.game.n_states]
    else:
        source = Source(rows)
        labels, lacking = source.frame.index, [name for name in known.sample.hidden if not source.matches(name)]
        filled = Source(source.frame.assign(**{name: table.levels[name][0] for name in lacking}))
        state, listed = table.read(filled, known.market_key)
        if table.markets is not None and listed is None:
            raise DataError(
                f"Each market has its own equilibrium, so the rows need a column {listing(table.markets.labels.names)}."
            )
        row, chance = np.arange(len(state)), np.ones(len(state))
        if lacking:
            row, state, chance = _fill_hidden(known, source, state, listed, lacking, params, choices, game)
    listed = np.zeros(len(labels), dtype=np.int64) if listed is None else listed
    return Starts(labels, row, table.rows[listed[row] * size + state], chance, listed[row])


def _fill_hidden(
    known: Observations,
    source: Source,
    state: Array,
    listed: Array | None,
    lacking: list[str],
    params: Array,
    choices: ChoiceProbabilities,
    game: BaseGame,
) -> tuple[Array, Array, Array]:
    table, size, likelihood = known.game.table, known.game.n_states, known.require()
    if not table.local_index.equals(game.table.local_index):
        raise DataError(f"In a game with other states, the rows need the hidden columns {listing(lacking)} too.")
    kind, rest = (state_groups(table, names)[:size] for names in (lacking, set(table.names) - set(lacking)))
    members = sparse.csr_array(indicator(rest, rest.max() + 1))[rest[state]].tocoo()
    row, state = members.row, members.col.astype(np.int64)
    assert isinstance(likelihood, LatentLikelihood)
    market, last, weight = likelihood.last_states(params, choices)
    chance = np.bincount(kind[last % size], weight)[kind[state]]
    if game is known.game or listed is None:
        stacked = state if listed is None else table.rows[listed[row] * size + state]
        steady = likelihood.first_rows.at(params, choices).steady
        logs = np.log(steady[1].shares[-table.n_states :][stacked]) if steady else 0.0
        chance = log_shares(
            likelihood.unseen.design(table, stacked) @ params[known.game.primitives.n_params :] + logs, row
        )[1]
    key, labels = source.key(known.market_key), likelihood.panel.traits.labels
    if all(source.matches(name) for name in key):
        codes, ids = require_ids(source, key, "the market")
        posterior = sparse.csr_array(
            (weight, (market, kind[last % size])), shape=(len(labels) + 1, kind.max() + 1)
        ).toarray()
        found = posterior[match_ids(ids, labels)[codes][row], kind[state]]
        chance = np.where(np.bincount(row, found)[row] > 0, found, chance)
    return row, state, chance / np.bincount(row, chance)[row]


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
