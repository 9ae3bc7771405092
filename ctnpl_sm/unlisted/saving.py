"""Save a game that is not listed, and remove from its fit the states that are its markets' own rows."""

import dataclasses
from collections.abc import Collection

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.estimation import Estimate, Fit
from ctnpl_sm.exceptions import SpecificationError, muted
from ctnpl_sm.files import (
    FEWEST_POOLED,
    STATE_FORMATS,
    Contents,
    Remover,
    StateFormat,
    check_arrays,
    mix_only,
    on_table,
    remover_for,
    require,
    unused_covariates,
)
from ctnpl_sm.games import BaseGame, Primitives, Seats, StateTable, plain
from ctnpl_sm.markov import Corridors, Monomials
from ctnpl_sm.unlisted.compiling.basis import Basis, Likeness, Nodes, Polynomials
from ctnpl_sm.unlisted.compiling.rules import Rules
from ctnpl_sm.unlisted.compiling.seats import ProjectedSeats, projected_seats
from ctnpl_sm.unlisted.compiling.space import PartialTable, Space, partial_table
from ctnpl_sm.unlisted.solving.equilibrium import ApproximateEquilibrium

_MONOMIALS = ("chosen", "frame", "parent", "factor")


class UnlistedFormat(StateFormat):
    """The space of states, those of them that were compiled, and the basis."""

    marker = "space"

    def put(self, out: Contents, table: StateTable, seats: Seats) -> None:
        """Add the states, the markets, the seats and the basis."""
        assert isinstance(table, PartialTable) and isinstance(seats, ProjectedSeats)
        space = table.space
        out.put_named("levels", space.levels)
        out.header["space"] = {
            "labels": list(space.labels),
            "totals": space.totals,
            "n_shown": table.n_shown,
            "degree": seats.basis.degree,
        }
        out.put_arrays("space", {"keys": table.keys, "allowed": space.allowed})
        self._put_markets(out, table.markets)
        if table.corridors is not None:
            out.put("corridors", table.corridors)
        out.put("projected", seats)
        out.put("nodes", seats.nodes)
        out.put("likeness", seats.likeness)
        out.arrays["basis/group"] = seats.basis.group
        for number, part in enumerate(seats.basis.parts):
            out.put_arrays(f"basis/{number}", {key: getattr(part.terms, key) for key in _MONOMIALS})
            out.arrays[f"basis/{number}/rotation"] = part.rotation

    def take(self, saved: Contents, n_states: int, n_players: int) -> tuple[StateTable, Seats]:
        """Rebuild the table and the seats."""
        header = saved.header["space"]
        arrays = saved.arrays
        levels = {name: x if x.dtype == bool else plain(x) for name, x in saved.take_named("levels").items()}
        space = Space(
            levels, header["labels"], header["totals"], arrays.get("space/allowed"), self._take_markets(saved)
        )
        corridors = Corridors(**saved.take("corridors")) if "corridors" in saved.header else None
        group = arrays["basis/group"]
        parts = []
        for number in range(group.max() + 1):
            terms = Monomials(*(np.ascontiguousarray(arrays[f"basis/{number}/{key}"]) for key in _MONOMIALS))
            parts.append(Polynomials(terms, arrays[f"basis/{number}/rotation"]))
        seats = ProjectedSeats(
            n_states,
            n_players,
            basis=Basis(header["degree"], group, parts),
            nodes=Nodes(**saved.take("nodes")),
            likeness=Likeness(**saved.take("likeness")),
            **saved.take("projected"),
        )
        return PartialTable(space, arrays["space/keys"], header["n_shown"], corridors), seats

    def check(self, table: StateTable, p: Primitives) -> None:
        """Check the markets, the nodes and their links, the basis and any corridors."""
        super().check(table, p)
        seats = projected_seats(p)
        node = (-1, len(seats.node_player))
        n_events = len(p.events.target)
        starts = seats.link_starts
        place = (0, seats.n_inner * p.n_players)
        check_arrays(seats, p.n_seats, place=place, count=None, is_lasting=None, seat_node=node)
        check_arrays(seats, n_events, landing_node=node)
        check_arrays(seats, len(starts) - 1, anchor_seat=(0, p.n_seats), anchor_weight=None)
        require(starts[0] == 0 and np.all(np.diff(starts) >= 0), "link_starts")
        check_arrays(seats, starts[-1], link_node=(-1, seats.n_near), link_cause=(0, n_events + len(p.jumps)))
        check_arrays(seats.nodes, seats.node_starts[-1, -1], kind=None, level=None, variables=None)
        require(all(len(by_player) == p.n_players for by_player in seats.likeness if by_player is not None), "likeness")
        require(seats.node_starts.shape == (2, len(seats.basis.parts) + 1), "node_starts")
        for terms, rotation in seats.basis.parts:
            check_arrays(terms, terms.frame.shape[1], chosen=(0, seats.nodes.variables.shape[1]))
            check_arrays(terms, len(rotation), parent=(0, len(rotation)), factor=(0, max(len(terms.chosen), 1)))
            require(len(terms.frame) == 4, "frame")
        corridors = partial_table(table).corridors
        if corridors is not None:
            check_arrays(corridors, corridors.starts[-1], state=(0, seats.n_inner), depth=None)

    def measured_states(self, table: StateTable) -> Array:
        """Return the states of the sample, which come first."""
        return np.arange(len(table.rows))


STATE_FORMATS[PartialTable] = UnlistedFormat()


class UnlistedRemover(Remover):
    """Removal from a game that was compiled on the sample's own states."""

    def pooled(self, fit: Fit) -> tuple[BaseGame, Estimate]:
        """Drop the corridors. If a state could tell of one market, solve the game again on other states instead."""
        table = partial_table(fit.game.table)
        if table.markets is None and fit.sample.n_markets >= FEWEST_POOLED:
            return on_table(fit.game, PartialTable(table.space, table.keys, table.n_shown)), fit.estimate
        solved = _solved_afresh(fit)
        kept = fit.estimate.sample.without_starts(mix_only(np.ones((1, len(solved.game.table.rows)))))
        index = solved.index
        return solved.game, dataclasses.replace(fit.estimate, beliefs=index, index=index, start_index=None, sample=kept)

    def reordered(self, fit: Fit, unused: Collection[str]) -> tuple[BaseGame, Estimate]:
        """Leave the markets in their order, since they were sorted when the game was solved again."""
        return fit.game, fit.estimate

    def relabelled(self, table: StateTable, labels: pd.Index | None, unused: Collection[str] = ()) -> PartialTable:
        """Return a table with other ids for its markets, and without some covariates."""
        assert isinstance(table, PartialTable) and table.markets is not None
        markets = dataclasses.replace(table.markets.without(unused), labels=labels)
        return PartialTable(dataclasses.replace(table.space, markets=markets), table.keys, table.n_shown)


@remover_for.register
def _remover_of_sampled_states(table: PartialTable) -> Remover:
    return UnlistedRemover()


def _solved_afresh(fit: Fit) -> ApproximateEquilibrium:
    """Solve the game at the estimates, on states of the solver's own choosing and with its markets sorted."""
    game = fit.game
    rules = game.recipe
    if not isinstance(rules, Rules):
        raise SpecificationError(
            "With approximate=True, the states of a fit are its markets' own rows, and replacing them needs the game's "
            "code. Build the game again, and pass it to load as game=."
        )
    if rules.space.markets is not None:
        rules = rules.with_markets(rules.space.markets.without(unused_covariates(game)).in_order_of_covariates())
    with muted():
        params = fit.estimate.params[: game.primitives.n_params]
        return ApproximateEquilibrium.solved(game.of(rules.bare(), rules), params)
