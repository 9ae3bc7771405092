"""Compile a game on only some of its states, with a basis for the values there and at their neighbours."""

import dataclasses
import itertools
import pickle
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games import (
    KNOWN,
    LEVELS,
    About,
    BaseGame,
    Caller,
    Causes,
    Compiled,
    Compiler,
    Conventions,
    CountCompiler,
    Designs,
    Learned,
    Markets,
    Payoff,
    PlayerFunction,
    Primitives,
    Recipe,
    Restricted,
    Rows,
    Seats,
    Specification,
    Terms,
    are_same_game,
    on_first_states,
    pickled_with_code,
    retargeted,
)
from ctnpl_sm.markov import Corridors, expand_ranges
from ctnpl_sm.unlisted.compiling.basis import Basis, Likeness, Nodes
from ctnpl_sm.unlisted.compiling.seats import ProjectedSeats, projected_seats
from ctnpl_sm.unlisted.compiling.space import PartialTable, Space, partial_table
from ctnpl_sm.unlisted.compiling.traits import MANY_FIRMS, find_traits

MAX_MOVES = 8_000_000  # about 8 GB in a fit
_CHUNK = 30_000  # nodes whose variables are evaluated at once
_FEW_RIVALS = 2  # up to which each is as important as their total


class _Layout(NamedTuple):
    """What the example states show of a game."""

    designs: Designs
    names: tuple[Sequence[str], Sequence[str], Sequence[str]]
    about: About
    kind: Array  # of each player
    own: list[list[str]]  # for each named player, the columns that it alone moves
    fixed: list[str]  # the columns that nothing moves


class _Moves(NamedTuple):
    """A game's arrays on some states, with keys for targets; and what its causes do to the firms."""

    primitives: Primitives
    causes: Causes
    shifts: Array


class Rules(Recipe):
    """A game that is not listed: its specification, to be compiled on whatever states are needed.

    Parameters
    ----------
    specification : Specification
    space : Space
    terms : str or mapping, optional
        The user's basis terms.
    learned_on : Space, optional
        The space whose examples fix the meaning of the formulas' terms, if it is another.
    """

    is_pickled = True  # Nothing can be solved or simulated without it.

    def __init__(
        self, specification: Specification, space: Space, terms: Payoff, learned_on: Space | None = None
    ) -> None:
        self.specification, self.space, self.terms, self._learned_on = specification, space, terms, learned_on or space

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled_rules, (pickled_with_code((self.specification, self.terms)), self.space, self._learned_on)

    def with_markets(self, markets: Markets | None) -> "Rules":
        """Give the same game on other markets."""
        return Rules(self.specification, dataclasses.replace(self.space, markets=markets), self.terms, self._learned_on)

    def on_markets(self, markets: Markets, made: Compiled) -> "Rules":
        """Return the rules on another table of markets."""
        return self.with_markets(markets)

    def compile_game(self) -> tuple[Compiled, "Rules"]:
        """Compile the game on its example states alone."""
        return self.bare(), self

    def under(self, conventions: Conventions) -> "Rules":
        """Give the same game under other conventions; or itself, if they make no difference."""
        if (other := self.specification.under(conventions)).reads_like(self.specification):
            return self
        return Rules(other, self.space, self.terms, self._learned_on)

    def ignores(self, name: str, made: Compiled) -> bool:
        """Tell whether the game would be the same, on its example states, without some covariate."""
        assert self.space.markets is not None
        try:
            without = self.with_markets(self.space.markets.without([name])).bare()
        except SpecificationError:
            return False
        return are_same_game(without.primitives, self.bare().primitives)

    @property
    def complaints(self) -> dict[str, str]:
        """What is wrong with any covariate, if the game uses it as an amount."""
        return {} if self.space.markets is None else self.space.markets.complaints

    def _compiler(self, table: PartialTable, designs: Designs | None) -> Compiler:
        return (CountCompiler if self.specification.kinds else Compiler)(self.specification, table, designs)

    @cached_property
    def examples(self) -> Array:
        """States that are compiled beside any others, so that every action, level and parameter is there."""
        return self.space.examples(np.random.default_rng(0))

    @cached_property
    def layout(self) -> _Layout:
        """The names, and who moves what."""
        space = self._learned_on
        compiler = self._compiler(PartialTable(space, keys := space.examples(np.random.default_rng(0))), None)
        _, p, names, about, _ = compiler.compile()
        if learned := [term.removeprefix(KNOWN) for term, how in compiler.learned.terms.items() if how != LEVELS]:
            raise SpecificationError(
                f"The term {listing(learned)} takes a mean, a scale or the like from all the states, which "
                "approximate=True never lists. Write those numbers out, as in 'I(size - 2)'."
            )
        before, after = space.digits(keys[compiler.causes.origin]), space.digits(compiler.causes.target)
        differs, columns = before != after, np.array(list(space.sizes))
        moved = np.array(
            [differs[: len(p.events.target)][p.move_player[p.events.move] == n].any(axis=0) for n in range(p.n_players)]
        )
        own = [columns[x].tolist() for x in moved & (moved.sum(axis=0) == 1) & (not about.kinds)]
        about = dataclasses.replace(about, learned={})
        return _Layout(
            compiler.learned.designs, names, about, compiler.kind_of, own, columns[~differs.any(axis=0)].tolist()
        )

    def _moves(self, keys: Array) -> _Moves:
        compiler = self._compiler(PartialTable(self.space, np.append(keys, self.examples)), self.layout.designs)
        _, p, names, *_ = compiler.compile()
        if list(names[2]) != list(self.layout.names[2]):
            raise SpecificationError(
                f"The parameters {listing(set(names[2]) ^ set(self.layout.names[2]))} belong to a few states only, "
                "which approximate=True cannot find without listing them. Use broader groups in by=."
            )
        kept = compiler.causes.origin < len(keys)
        return _Moves(
            on_first_states(p, len(keys)), Causes(*(x[kept] for x in compiler.causes)), np.array(compiler.shifts)
        )

    def successors(self, keys: Array) -> tuple[Array, Array]:
        """List what can happen in some states: each change's position among them, ascending, and its new key."""
        p, causes, _ = self._moves(keys)
        can_happen = np.flatnonzero(np.append(p.is_live[p.events.move], np.ones(len(p.jumps.origin), bool)))
        order = can_happen[np.argsort(causes.origin[can_happen], kind="stable")]
        return causes.origin[order], causes.target[order]

    # The variables of the basis

    def _terms(self, table: PartialTable, player: Array, learned: Learned) -> list[tuple[str, Array, Array]]:
        """List the flow payoff's terms, and the user's, with the rows and the values of each."""
        rules, caller, size = self.specification, Caller(table), len(player)
        flow = rules.flow if isinstance(rules.flow, Restricted) else Restricted(rules.flow, lambda s, who: True, "flow")
        earns, parts, groups = np.zeros(size, bool), [], pd.Series(player).groupby(player).indices
        for number, rows in groups.items():
            earns[rows] = caller.columns_at(
                rows, lambda s, who: {"is": flow.when(s, who)}, flow.prefix, rules.players[number]
            )["is"]
            parts.append(self._features_at(caller, rows, rules.players[number]))
        back = np.argsort(np.concatenate(list(groups.values())))
        features = {name: np.concatenate([x[name] for x in parts])[back] for name in parts[0]}
        terms = Terms(player, size, self.layout.kind, rules.parameters, learned)
        for payoff, prefix, rows in (
            (flow.payoff, flow.prefix, np.flatnonzero(earns)),
            (self._user_terms, "basis", np.arange(size)),
        ):
            if len(rows):
                terms.add(payoff, prefix, rows, Rows(table, rows, player[rows], rules.players, features))
        return terms.columns()

    def _features_at(self, caller: Caller, rows: Array, player: str) -> dict[str, Array]:
        """Give the user's features on some rows, together with the basis terms that were given as functions."""
        features, found = self.specification.features, dict[str, Array]()
        if features is not None:
            found |= caller.columns_at(rows, features, "features=", player)
        if functions := self._term_functions:
            found |= caller.columns_at(
                rows, lambda s, who: {x: f(s, who) for x, f in functions.items()}, "basis=", player
            )
        return found

    @property
    def _term_functions(self) -> dict[str, PlayerFunction]:
        """The basis terms that were given as functions, each under the name by which `_user_terms` reads it."""
        terms: Iterable[Any] = self.terms.values() if isinstance(self.terms, Mapping) else ()
        return {f"_basis_term_{number}": term for number, term in enumerate(terms) if callable(term)}

    @property
    def _user_terms(self) -> Payoff:
        if not isinstance(self.terms, Mapping):
            return self.terms
        return {
            f"basis.{name}": f"_basis_term_{number}" if callable(term) else term
            for number, (name, term) in enumerate(self.terms.items())
        }

    @cached_property
    def _term_slots(self) -> tuple[Designs, dict[str, Array]]:
        """The formulas' designs; and each term's place among each kind's terms, or -1."""
        space, kind = self._learned_on, self.layout.kind
        keys = space.examples(np.random.default_rng(0))
        seats = self._compiler(PartialTable(space, keys), self.layout.designs).seats
        player, learned = seats.player[seats.lasts], Learned({}, {})
        terms = self._terms(PartialTable(space, keys[seats.state[seats.lasts]]), player, learned)
        used = np.array([np.bincount(kind[player[rows]], x != 0, kind.max() + 1) > 0 for _, rows, x in terms]).reshape(
            -1, kind.max() + 1
        )
        slots = np.where(used, np.cumsum(used, axis=0) - 1, -1)
        return learned.designs, dict(zip((name for name, *_ in terms), slots, strict=True))

    def _columns(self, table: PartialTable, player: Array, level: Array, likeness: Likeness) -> list[tuple[Array, int]]:
        """Give the variables that come from the state, each with its weight."""
        owned = {name: n for n, names in enumerate(self.layout.own) for name in names}
        plain, traits = table.numeric(covariates=True, without=owned), likeness.traits
        out = [(level, 1), *((x, 1) for x in plain.values())]
        out += [] if traits is None else [(x[player], 1) for x in traits.T]
        if (n_rivals := len(set(owned.values())) - 1) > 0:
            owner = np.array(list(owned.values()))
            levels = np.array([table.codes[name] for name in owned], np.float32) * (player != owner[:, None])
            marks = (likeness.strengths[:, None] if traits is None else traits)[owner].T
            total, squares = levels.sum(axis=0, dtype=float), np.einsum("rn,rn->n", levels, levels, dtype=float)
            out += [(np.log1p(total), 1), (total, 1), (squares, 2)]  # the first rivals matter most
            out += zip(np.vstack([marks, marks**2]) @ levels, [2] * len(marks) + [3] * len(marks), strict=True)
            out += [] if traits is None else [(np.einsum("rn,rn,rn->n", levels, levels, levels, dtype=float), 3)]
        if traits is None and n_rivals + 1 < MANY_FIRMS:
            out += [(table.codes[name], 1 if n_rivals <= _FEW_RIVALS else 2) for name in owned]
        for place in range(1, max(map(len, self.layout.own))):  # a player's further columns
            further = [table.codes[x[place]] * (player == n) for n, x in enumerate(self.layout.own) if len(x) > place]
            out.insert(1, (np.sum(further, axis=0), 1))
        return out

    def own_levels(self, keys: Array, player: Array) -> Array:
        """Give each node's own level: an anonymous firm's place among its kind's players, or a named one's column."""
        kind, own = self.layout.kind, self.layout.own
        if self.specification.kinds:
            return player - np.searchsorted(kind, kind)[player]
        strides, sizes = (
            np.array([by[x[0]] if x else 1 for x in own]) for by in (self.space.strides, self.space.sizes)
        )
        return keys // strides[player] % sizes[player]

    def variables(self, keys: Array, player: Array, likeness: Likeness) -> tuple[Array, Array, Array]:
        """Give the variables at some nodes; and each one's weight, and whether it is a payoff term."""
        (designs, slots), out = self._term_slots, np.empty((0, 0))
        weights: tuple[Any, ...] = ()
        if likeness.traits is not None and np.all([x >= 0 for x in slots.values()], axis=0).any():
            slots = {name: np.full_like(x, n) for n, (name, x) in enumerate(slots.items())}  # a term may be 0 for some
        n_terms = max((x.max() + 1 for x in slots.values()), default=0)
        for nodes in _chunks(player):
            table, who = PartialTable(self.space, keys[nodes]), player[nodes]
            columns, weights = zip(*self._columns(table, who, self.own_levels(table.keys, who), likeness), strict=True)
            own = np.zeros((len(columns) + n_terms, len(nodes)), np.float32)
            own[: len(columns)] = columns
            for name, rows, values in self._terms(table, who, Learned({}, designs, True)):
                slot = slots[name][self.layout.kind[who[rows]]] if name in slots else np.full(len(rows), -1)
                own[len(columns) + slot[slot >= 0], rows[slot >= 0]] = values[slot >= 0]
            out = out if len(out) else np.empty((len(keys), len(own)), np.float32)
            out[nodes] = own.T
        return out, np.append(weights, [1] * n_terms).astype(np.int64), np.arange(out.shape[1]) >= len(weights)

    def oddness(self, keys: Array, weights: Array, likeness: Likeness) -> Array:
        """Measure how far each of some weighted states is from the usual one: about 1, and more in the tails."""
        nobody = np.full(len(keys), -1)
        columns = self._columns(PartialTable(self.space, keys), nobody, 0 * nobody, likeness)
        x = np.column_stack([x for x, weight in columns if weight <= 2]).astype(float)
        x = x[:, np.ptp(x, axis=0) > 0] if len(keys) > 1 else x[:, :0]
        x -= weights @ x
        x /= np.sqrt(weights @ x**2)
        variances, axes = np.linalg.eigh((x.T * weights) @ x)
        x = x @ (axes[:, variances > 1e-9] / np.sqrt(variances[variances > 1e-9]))
        return (1 + np.einsum("kn,kn->k", x, x)) / (1 + x.shape[1])

    def strengths(self, keys: Array, weights: Array) -> Likeness:
        """Tell the named players apart by their mean levels in some states."""
        levels = (self.space.digit(keys, x[0]) if x else 0 * keys for x in self.layout.own)
        return Likeness(np.array([np.average(x, weights=weights) for x in levels]))

    def with_traits(self, likeness: Likeness, params: Array) -> Likeness:
        """Add the traits that the named players have at some parameters, if a few describe them."""
        if self.specification.kinds:
            return likeness
        traits = find_traits(
            self.space, self.layout.own, self.examples[:200], lambda x: self._moves(x).primitives, params
        )
        return likeness if likeness.is_like(new := likeness._replace(traits=traits)) else new

    # The whole

    def compile(
        self,
        keys: Array,
        weights: Array,
        basis: Basis | int,
        likeness: Likeness,
        n_shown: int | None = None,
        corridors: Corridors | None = None,
    ) -> Compiled | None:
        """Compile some distinct states, of which those with a weight are the anchors.

        The basis is given, or else fitted up to a degree; None if that is too large.
        """
        if (n_moves := len(keys) * self.moves_a_state) > MAX_MOVES:
            raise SpecificationError(
                f"The {len(keys):,} states that are needed have about {n_moves:,.0f} moves, and the limit is "
                f"{MAX_MOVES:,}. Fit a random sample of the markets."
            )
        p, causes, shifts = self._moves(keys)
        seats, kind = p.seats, self.layout.kind * (likeness.traits is None)
        number, listed = pd.factorize(np.append(keys, causes.target))
        target, place = number[len(keys) :], seats.state * p.n_players + seats.player
        anchors = np.flatnonzero((weights[seats.state] > 0) & seats.lasts)
        owner, cause, becomes, firms = _links(seats, causes, shifts, anchors)

        # A node is numbered as a seat would be, among all the states met.
        wanted = [(seats.state[anchors], seats.player[anchors]), (target[cause], becomes), (seats.state, seats.player)]
        wanted.append((target[: len(p.events.target)], causes.becomes[: len(p.events.target)]))
        ids = [np.where(self._lasts(listed[x], who), x * p.n_players + who, -1) for x, who in wanted]
        node, found = pd.factorize(np.concatenate([[-1], *ids]))
        node, n_near = node[1:] - 1, node[: 1 + len(anchors) + len(cause)].max()
        state, player = np.divmod(found[1:], p.n_players)
        level = self.own_levels(listed[state], player)
        shape = (
            kind.max() + 1,
            int(max(np.bincount(self.layout.kind).max(), *(self.space.sizes[x[0]] for x in self.layout.own if x), 1)),
        )
        groups = (
            basis.group
            if isinstance(basis, Basis)
            else Basis.groups(kind[player[: len(anchors)]], level[: len(anchors)], shape, n_near)
        )
        n_groups = groups.max() + 1
        run = (groups[kind[player], level] + n_groups * (np.arange(len(state)) >= n_near)).astype(np.int32)
        order, cuts = np.argsort(run, kind="stable"), np.append(0, np.cumsum(np.bincount(run, minlength=2 * n_groups)))
        rank = np.full(len(order) + 1, -1, np.int32)
        rank[order] = np.arange(len(order))
        anchor_node, link_node, seat_node, landing = np.split(rank[node], np.cumsum([len(x) for x in ids[:-1]]))
        state, player, level = state[order], player[order].astype(np.int16), level[order].astype(np.int16)
        if basis.degree if isinstance(basis, Basis) else basis:
            variables, *about = self.variables(listed[state], player, likeness)
        else:
            variables, about = np.empty((len(state), 0), np.float32), [np.empty(0, np.int64), np.empty(0, bool)]
        starts, by_node = np.array([cuts[: n_groups + 1], cuts[n_groups:]]), np.argsort(anchor_node)
        if not isinstance(basis, Basis):
            anchored = np.split(variables[anchor_node[by_node]], np.searchsorted(anchor_node[by_node], starts[0, 1:-1]))
            near, far = ([variables[a:b] for a, b in itertools.pairwise(x)] for x in starts)
            if (fitted := Basis.fitted(basis, groups, list(zip(anchored, near, far, strict=True)), *about)) is None:
                return None
            basis = fitted
        links = np.argsort(np.argsort(by_node)[owner], kind="stable")
        projected = ProjectedSeats(
            len(listed),
            p.n_players,
            place,
            np.array(seats.firms, np.int32),
            np.array(seats.lasts),
            len(keys),
            basis,
            Nodes(kind.astype(np.int16)[player], level, variables),
            starts,
            player,
            seat_node,
            landing,
            np.append(seats.firms, 1)[causes.mover[len(p.events.target) :]],
            anchors[by_node],
            weights[seats.state[anchors[by_node]]] * seats.firms[anchors[by_node]],
            np.append(0, np.cumsum(np.bincount(owner, minlength=len(anchors))[by_node])).astype(np.int32),
            link_node[links],
            cause[links].astype(np.int32),
            firms[links],
            likeness,
        )
        table = PartialTable(self.space, listed, len(keys) if n_shown is None else n_shown, corridors)
        return Compiled(table, retargeted(p, projected, target), self.layout.names, self.layout.about)

    def compile_with(self, keys: Array, basis: Basis, likeness: Likeness) -> Compiled:
        """Compile some distinct states with a given basis, and no anchors."""
        compiled = self.compile(keys, np.zeros(len(keys)), basis, likeness)
        assert compiled is not None
        return compiled

    def bare(self) -> Compiled:
        """Compile the examples alone, for a game that has met no data and has not been solved."""
        weights = np.ones(len(self.examples))
        compiled = self.compile(self.examples, weights, 0, self.strengths(self.examples, weights), n_shown=0)
        assert compiled is not None
        return compiled

    def reproduces(self, saved: Compiled, made: Compiled) -> bool:
        """Tell whether these rules give the arrays of a game from a file, on a sample of its states."""
        table = partial_table(saved.table)
        p = saved.primitives
        seats = projected_seats(p)
        ours, theirs = self.space, table.space
        if ours.sizes != theirs.sizes:
            return False
        if ours.markets and not ours.markets.labels.equals(theirs.markets and theirs.markets.labels):
            return False
        size = min(seats.n_inner, 2_000)
        again = self.compile_with(table.keys[:size], seats.basis, seats.likeness)
        first, own = on_first_states(p, size), projected_seats(again.primitives)
        keyed = (
            retargeted(x, x.seats, t.numbers[np.append(x.events.target, x.jumps.target)])
            for x, t in ((first, table), (on_first_states(again.primitives, size), again.table))
        )
        variables = [
            x.nodes.variables[x.seat_node[: own.size]][own.seat_node >= 0]
            for x in (own, seats)
            if first.n_seats == own.size
        ]
        return (
            bool(variables)
            and are_same_game(*keyed)
            and variables[0].shape == variables[1].shape
            and np.allclose(variables[0], variables[1], 1e-6, 1e-6)
        )

    @cached_property
    def moves_a_state(self) -> float:
        """The usual number of moves in a state."""
        return self._moves(self.examples).primitives.n_moves / len(self.examples)

    def _lasts(self, keys: Array, player: Array) -> Array:
        """Tell which nodes hold a firm with a future."""
        rules = self.specification
        lasts = [x for kind in rules.kinds for x in (*[True] * len(kind.levels), kind.reentry)] or [True] * len(
            rules.players
        )
        out = np.append(lasts, False)[player].astype(bool)
        if (absent := rules.absent) is None:
            return out
        for nodes in _chunks(player):
            caller, who = Caller(PartialTable(self.space, keys[nodes])), player[nodes]
            for number, rows in pd.Series(who).groupby(who).indices.items():
                given = caller.columns_at(rows, lambda s, x: {"is": absent(s, x)}, "absent=", rules.players[number])
                out[nodes[rows]] &= given["is"] == 0
        return out


def _unpickled_rules(code: bytes, space: Space, learned_on: Space) -> Rules:
    specification, terms = pickle.loads(code)
    return Rules(specification, space, terms, learned_on)


def _chunks(player: Array) -> list[Array]:
    """Cut some nodes into chunks, by player, so that each needs few calls of the user's functions."""
    order = np.argsort(player, kind="stable")
    return [order[first : first + _CHUNK] for first in range(0, len(order), _CHUNK)]


def _links(seats: Seats, causes: Causes, shifts: Array, anchors: Array) -> tuple[Array, Array, Array, Array]:
    """Follow each anchor's firm through every cause in its state: the anchor, the cause, the new player, the firms."""
    order = np.argsort(causes.origin, kind="stable")
    owner, position = expand_ranges(
        *(np.searchsorted(causes.origin[order], seats.state[anchors], x) for x in ("left", "right"))
    )
    cause, seat = order[position], anchors[owner]
    own = causes.mover[cause] == seat
    firms = np.append(np.append(seats.firms, 1)[causes.mover[cause]] - own, own[own]).astype(np.int16)
    becomes = np.append(shifts[causes.shift[cause], seats.player[seat]], causes.becomes[cause[own]])
    owner, cause = np.append(owner, owner[own]), np.append(cause, cause[own])
    return owner[firms > 0], cause[firms > 0], becomes[firms > 0], firms[firms > 0]


def rules_of(game: BaseGame) -> Rules:
    """Return what compiles a game that is not listed on further states."""
    if not isinstance(game.recipe, Rules):
        raise SpecificationError(
            "This needs states that the fit did not meet, and a saved file keeps a game's arrays but not its code. "
            "Build the game again, and pass it to load as game=."
        )
    return game.recipe
