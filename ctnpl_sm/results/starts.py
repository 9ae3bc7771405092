"""Place rows in the game's states: the sample's last ones, or a user's, whose hidden columns must be filled in."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ctnpl_sm._reading.frames import Source
from ctnpl_sm._reading.ids import match_ids, require_ids
from ctnpl_sm._typing import Array, Key
from ctnpl_sm.equilibrium.choices import ChoiceProbabilities
from ctnpl_sm.exceptions import DataError, listing
from ctnpl_sm.games.base import BaseGame
from ctnpl_sm.likelihoods.latent import LatentLikelihood
from ctnpl_sm.likelihoods.protocol import Likelihood
from ctnpl_sm.markov.graph import indicator
from ctnpl_sm.markov.trellis import log_shares
from ctnpl_sm.panels.panel import Sample
from ctnpl_sm.panels.unseen import state_groups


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
    known: Observations,
    rows: pd.DataFrame | None,
    params: Array,
    choices: ChoiceProbabilities,
    game: BaseGame,
    shares: Array | None = None,
) -> Starts:
    """Place rows, or by default each market's last, in the fitted game or in the same on other markets.

    A hidden column that the rows lack takes the posterior of the row's market at its last row, if that market was
    in the sample. Otherwise it takes the logit of `initial=`, or failing that the sample's `shares` of last states.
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
            row, state, chance = _fill_hidden(known, source, state, listed, lacking, params, choices, game, shares)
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
    shares: Array | None,
) -> tuple[Array, Array, Array]:
    table, size, likelihood = known.game.table, known.game.n_states, known.likelihood
    if not table.local_index.equals(game.table.local_index):
        raise DataError(f"In a game with other states, the rows need the hidden columns {listing(lacking)} too.")
    kind, rest = (state_groups(table, names)[:size] for names in (lacking, set(table.names) - set(lacking)))
    members = sparse.csr_array(indicator(rest, rest.max() + 1))[rest[state]].tocoo()
    row, state = members.row, members.col.astype(np.int64)
    chance = np.ones(len(row)) if shares is None else np.bincount(np.resize(kind, len(shares)), shares)[kind[state]]
    if likelihood is not None:
        unseen = likelihood.panel.patterns[0]
        if isinstance(likelihood, LatentLikelihood) and (game is known.game or listed is None):
            stacked = state if listed is None else table.rows[listed[row] * size + state]
            steady = likelihood.first_rows.at(params, choices).steady
            logs = np.log(steady[1].shares[-table.n_states :][stacked]) if steady else 0.0
            chance = log_shares(unseen.design(table, stacked) @ params[known.game.primitives.n_params :] + logs, row)[1]
        key, labels = source.key(known.market_key), likelihood.panel.traits.labels
        if all(source.matches(name) for name in key):
            codes, ids = require_ids(source, key, "the market")
            market, last, weight = likelihood.last_states(params, choices)
            posterior = sparse.csr_array(
                (weight, (market, kind[last % size])), shape=(len(labels) + 1, kind.max() + 1)
            ).toarray()
            found = posterior[match_ids(ids, labels)[codes][row], kind[state]]
            chance = np.where(np.bincount(row, found)[row] > 0, found, chance)
    return row, state, chance / np.bincount(row, chance)[row]
