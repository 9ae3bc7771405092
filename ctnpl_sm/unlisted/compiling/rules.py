"""Compile a game on only some of its states, with a basis for the values there and at their neighbours.

A state is named by its *key*, as `space` explains. Nodes, groups and the weights of variables are defined in `basis`.
A *cause* is anything that changes the state: one of the moves' events, or one of nature's jumps. Causes are numbered
with the events first.
"""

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
    Amendment,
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
    StateTable,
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

# The most moves that may be compiled at once. So many take about 8 GB in a fit.
MAX_MOVES = 8_000_000
# The number of nodes whose variables are evaluated at once, which bounds the temporary arrays.
_NODES_PER_CHUNK = 30_000
# Up to this many rivals, each rival's level counts as much in the basis as the rivals' total does.
_FEW_RIVALS = 2
# The most example states in which the firms are compared to find their traits. Each is compiled once for every firm.
_EXAMPLES_FOR_TRAITS = 200
# The most states of a saved game that are compiled again, to check that the rules are the same.
_STATES_TO_RECHECK = 2_000


class _Layout(NamedTuple):
    """What the example states show of a game."""

    designs: Designs
    names: tuple[Sequence[str], Sequence[str], Sequence[str]]
    about: About
    kind: Array  # of each player
    own: list[list[str]]  # for each named player, the columns that it alone moves
    fixed: list[str]  # the columns that nothing moves


class _Moves(NamedTuple):
    """A game's arrays on some states, in which targets are keys, and what each cause does to the firms."""

    primitives: Primitives
    causes: Causes
    shifts: Array  # the player that each player becomes, in the rows to which `Causes.shift` refers


class _Links(NamedTuple):
    """What can happen to the anchors' firms. Each array has an entry for each link."""

    anchor: Array  # the position, among the anchors' seats, of the seat that the link leaves
    cause: Array
    becomes: Array  # the player that the firm is afterwards, or -1 if it is out of the game
    firms: Array  # the number of firms that can set the cause off with this outcome, which multiplies its rate


class _NodeNumbers(NamedTuple):
    """The distinct nodes that a compiled game needs, and which of them each of its arrays refers to.

    The references are positions among the distinct nodes. -1 stands for a firm with no future, whose value is 0.
    """

    state: Array  # by node
    player: Array  # by node
    starts: Array  # as `ProjectedSeats.node_starts`
    level: Array  # by node, the firm's own level
    groups: Array  # as `Basis.group`
    of_anchor: Array
    of_link: Array
    of_seat: Array
    of_event: Array  # the node to which each event takes its mover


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
    amendments : tuple of callable, optional
        Changes that are made to whatever is compiled, such as a ban.
    """

    is_pickled = True  # Nothing can be solved or simulated without it.

    def __init__(
        self,
        specification: Specification,
        space: Space,
        terms: Payoff,
        learned_on: Space | None = None,
        amendments: tuple[Amendment, ...] = (),
    ) -> None:
        self.specification = specification
        self.space = space
        self.terms = terms
        self.amendments = amendments
        self._learned_on = learned_on or space

    def __reduce__(self) -> tuple[Any, ...]:
        code = pickled_with_code((self.specification, self.terms, self.amendments))
        return _unpickled_rules, (code, self.space, self._learned_on)

    def with_markets(self, markets: Markets | None) -> "Rules":
        """Return the rules of the same game on other markets."""
        return self._with(space=dataclasses.replace(self.space, markets=markets))

    def on_markets(self, markets: Markets, made: Compiled) -> "Rules":
        """Return the rules on another table of markets."""
        return self.with_markets(markets)

    def amended(self, amendment: Amendment) -> "Rules":
        """Return the rules that also make a change to the moves or the payoffs of whatever states they compile."""
        return self._with(amendments=(*self.amendments, amendment))

    def respecified(self, specification: Specification, made: Compiled) -> tuple[Compiled, "Rules"]:
        """Compile another specification on the states of a game that these rules have made, with no basis yet."""
        rules = self._with(specification=specification)
        table = partial_table(made.table)
        keys = table.keys[: made.primitives.seats.n_inner]
        weights = np.ones(len(keys))
        is_anchor = 1.0 * (np.arange(len(keys)) == 0)
        compiled = rules.compile(keys, is_anchor, 0, rules.strengths(keys, weights), table.n_shown, table.corridors)
        assert compiled is not None
        return compiled, rules

    def _with(self, **changes: Any) -> "Rules":
        """Return rules with some of the constructor's arguments changed."""
        arguments: dict[str, Any] = {
            "specification": self.specification,
            "space": self.space,
            "terms": self.terms,
            "learned_on": self._learned_on,
            "amendments": self.amendments,
        }
        return Rules(**(arguments | changes))

    def compile_game(self) -> tuple[Compiled, "Rules"]:
        """Compile the game on its example states alone."""
        return self.bare(), self

    def under(self, conventions: Conventions) -> "Rules":
        """Return the rules under other conventions, or these very rules if the conventions make no difference."""
        specification = self.specification.under(conventions)
        return self if specification.reads_like(self.specification) else self._with(specification=specification)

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
        """Return the compiler for anonymous or for named firms, whichever the game has."""
        compiler_type = CountCompiler if self.specification.kinds else Compiler
        return compiler_type(self.specification, table, designs)

    @cached_property
    def examples(self) -> Array:
        """States that are compiled beside any others, so that every action, level and parameter is there."""
        return self.space.examples(np.random.default_rng(0))

    @cached_property
    def layout(self) -> _Layout:
        """The game's names and which player moves which column, as its example states show them."""
        space = self._learned_on
        keys = space.examples(np.random.default_rng(0))
        compiler = self._compiler(PartialTable(space, keys), None)
        _, p, names, about, _ = compiler.compile()
        learned = [term.removeprefix(KNOWN) for term, how in compiler.learned.terms.items() if how != LEVELS]
        if learned:
            raise SpecificationError(
                f"The term {listing(learned)} takes a mean, a scale or the like from all the states, which "
                "approximate=True never lists. Write those numbers out, as in 'I(size - 2)'."
            )

        columns = np.array(list(space.sizes))
        before = space.digits(keys[compiler.causes.origin])
        after = space.digits(compiler.causes.target)
        is_changed = before != after  # by cause and column
        by_event = is_changed[: len(p.events.target)]
        event_player = p.move_player[p.events.move]
        moves_column = np.array([by_event[event_player == player].any(axis=0) for player in range(p.n_players)])
        # Anonymous firms own no columns, since their columns are counts.
        owns_column = moves_column & (moves_column.sum(axis=0) == 1) & (not about.kinds)
        return _Layout(
            designs=compiler.learned.designs,
            names=names,
            about=dataclasses.replace(about, learned={}),
            kind=compiler.kind_of,
            own=[columns[is_owned].tolist() for is_owned in owns_column],
            fixed=columns[~is_changed.any(axis=0)].tolist(),
        )

    def _moves(self, keys: Array) -> _Moves:
        """Compile the moves and jumps out of some states. The examples are compiled too, and are then dropped."""
        compiler = self._compiler(PartialTable(self.space, np.append(keys, self.examples)), self.layout.designs)
        compiled = compiler.compile()
        names, usual_names = compiled.names[2], self.layout.names[2]
        if list(names) != list(usual_names):
            raise SpecificationError(
                f"The parameters {listing(set(names) ^ set(usual_names))} belong to a few states only, "
                "which approximate=True cannot find without listing them. Use broader groups in by=."
            )
        primitives, causes = _amended(compiled, compiler.causes, self.amendments)
        is_from_keys = causes.origin < len(keys)
        causes = Causes(*(column[is_from_keys] for column in causes))
        return _Moves(on_first_states(primitives, len(keys)), causes, np.array(compiler.shifts))

    def successors(self, keys: Array) -> tuple[Array, Array]:
        """List the changes that can happen in some states.

        Return the position in `keys` of the state that each change leaves, ascending, and the key that it leads to.
        """
        p, causes, _ = self._moves(keys)
        can_happen = np.flatnonzero(np.append(p.is_live[p.events.move], np.ones(len(p.jumps.origin), bool)))
        order = can_happen[np.argsort(causes.origin[can_happen], kind="stable")]
        return causes.origin[order], causes.target[order]

    # The variables of the basis

    def _terms(self, table: PartialTable, player: Array, learned: Learned) -> list[tuple[str, Array, Array]]:
        """Evaluate the flow payoff's terms and the user's basis terms at some nodes.

        Each node is a row of `table` with its entry in `player`. Return, for each term, its name, the rows in which it
        applies and its values in those rows.
        """
        specification = self.specification
        caller = Caller(table)
        n_nodes = len(player)
        flow = specification.flow
        if not isinstance(flow, Restricted):
            flow = Restricted(flow, lambda s, who: True, "flow")

        # The user's functions take one player at a time.
        rows_by_player = pd.Series(player).groupby(player).indices
        earns_flow = np.zeros(n_nodes, bool)
        features_by_player = []
        for number, rows in rows_by_player.items():
            player_name = specification.players[number]
            condition = caller.columns_at(rows, lambda s, who: {"is": flow.when(s, who)}, flow.prefix, player_name)
            earns_flow[rows] = condition["is"]
            features_by_player.append(self._features_at(caller, rows, player_name))
        to_node_order = np.argsort(np.concatenate(list(rows_by_player.values())))
        features = {
            name: np.concatenate([of_player[name] for of_player in features_by_player])[to_node_order]
            for name in features_by_player[0]
        }

        terms = Terms(player, n_nodes, self.layout.kind, specification.parameters, learned)
        for payoff, prefix, rows in (
            (flow.payoff, flow.prefix, np.flatnonzero(earns_flow)),
            (self._user_terms, "basis", np.arange(n_nodes)),
        ):
            if len(rows):
                terms.add(payoff, prefix, rows, Rows(table, rows, player[rows], specification.players, features), rows)
        return terms.columns()

    def _features_at(self, caller: Caller, rows: Array, player: str) -> dict[str, Array]:
        """Return the user's features on some rows, together with the basis terms that were given as functions."""
        columns: dict[str, Array] = {}
        features = self.specification.features
        if features is not None:
            columns |= caller.columns_at(rows, features, "features=", player)
        functions = self._term_functions
        if functions:
            columns |= caller.columns_at(
                rows, lambda s, who: {name: function(s, who) for name, function in functions.items()}, "basis=", player
            )
        return columns

    @property
    def _term_functions(self) -> dict[str, PlayerFunction]:
        """The basis terms that were given as functions, each under the name by which `_user_terms` reads it."""
        terms: Iterable[Any] = self.terms.values() if isinstance(self.terms, Mapping) else ()
        return {f"_basis_term_{number}": term for number, term in enumerate(terms) if callable(term)}

    @property
    def _user_terms(self) -> Payoff:
        """The user's basis terms as a payoff, in which each function is replaced by the name of its feature."""
        if not isinstance(self.terms, Mapping):
            return self.terms
        return {
            f"basis.{name}": f"_basis_term_{number}" if callable(term) else term
            for number, (name, term) in enumerate(self.terms.items())
        }

    @cached_property
    def _term_slots(self) -> tuple[Designs, dict[str, Array]]:
        """The formulas' designs, and the slots of each term, by name.

        A term has a *slot* for each kind of firm: its position among the terms that the kind uses. The slot is -1 if
        the term is 0 for that kind in all the example states.
        """
        space = self._learned_on
        kind = self.layout.kind
        n_kinds = kind.max() + 1
        keys = space.examples(np.random.default_rng(0))
        seats = self._compiler(PartialTable(space, keys), self.layout.designs).seats
        player = seats.player[seats.lasts]
        learned = Learned({}, {})
        terms = self._terms(PartialTable(space, keys[seats.state[seats.lasts]]), player, learned)

        n_nonzero = [np.bincount(kind[player[rows]], values != 0, n_kinds) for _, rows, values in terms]
        is_used = np.array(n_nonzero).reshape(-1, n_kinds) > 0  # by term and kind
        slots = np.where(is_used, np.cumsum(is_used, axis=0) - 1, -1)
        names = [name for name, _, _ in terms]
        return learned.designs, dict(zip(names, slots, strict=True))

    def _columns(self, table: PartialTable, player: Array, level: Array, likeness: Likeness) -> list[tuple[Array, int]]:
        """Return the variables that come from the state, each as its values by node and its weight.

        Each node is a row of `table`, with its entry in `player` and its own level in `level`.
        """
        own_columns = self.layout.own
        owner_of = {name: owner for owner, names in enumerate(own_columns) for name in names}
        n_rivals = len(set(owner_of.values())) - 1
        traits = likeness.traits

        variables = [(level, 1)]
        variables += [(values, 1) for values in table.numeric(covariates=True, without=owner_of).values()]
        if traits is not None:
            variables += [(trait[player], 1) for trait in traits.T]
        if n_rivals > 0:
            variables += _rival_summaries(table, player, owner_of, likeness)
        if traits is None and n_rivals + 1 < MANY_FIRMS:
            weight = 1 if n_rivals <= _FEW_RIVALS else 2
            variables += [(table.codes[name], weight) for name in owner_of]

        # A player's first column is its own level. Each further column that it owns is a variable too.
        for place in range(1, max(map(len, own_columns))):
            by_owner = [
                table.codes[names[place]] * (player == owner)
                for owner, names in enumerate(own_columns)
                if len(names) > place
            ]
            variables.insert(1, (np.sum(by_owner, axis=0), 1))
        return variables

    def own_levels(self, keys: Array, player: Array) -> Array:
        """Return the own level of each node, given its state's key and its player.

        An anonymous firm's level is its player's position among the players of its kind. A named firm's level is that
        of the first column that it owns, or 0 if it owns none.
        """
        if self.specification.kinds:
            kind = self.layout.kind
            first_of_kind = np.searchsorted(kind, kind)
            return player - first_of_kind[player]
        strides = np.array([self.space.strides[names[0]] if names else 1 for names in self.layout.own])
        sizes = np.array([self.space.sizes[names[0]] if names else 1 for names in self.layout.own])
        return keys // strides[player] % sizes[player]

    def variables(self, keys: Array, player: Array, likeness: Likeness) -> tuple[Array, Array, Array]:
        """Evaluate the variables of the basis at some nodes, given each node's key and player.

        Returns
        -------
        variables : ndarray, shape (n_nodes, n_variables)
            In single precision. The variables that come from the state are first, and the payoff terms follow.
        weights : ndarray, shape (n_variables,)
            What each variable adds to a monomial's degree.
        is_term : ndarray, shape (n_variables,)
            Whether each variable is a payoff term.
        """
        designs, slots = self._term_slots
        if likeness.traits is not None and np.all([slot >= 0 for slot in slots.values()], axis=0).any():
            # Players that share their polynomials need the same slots, though a term may be 0 for some of them.
            slots = {name: np.full_like(slot, number) for number, (name, slot) in enumerate(slots.items())}
        n_terms = max((slot.max() + 1 for slot in slots.values()), default=0)

        variables = np.empty((0, 0))
        state_weights: tuple[Any, ...] = ()
        for nodes in _chunks(player):
            table = PartialTable(self.space, keys[nodes])
            who = player[nodes]
            level = self.own_levels(table.keys, who)
            columns, state_weights = zip(*self._columns(table, who, level, likeness), strict=True)
            chunk = np.zeros((len(columns) + n_terms, len(nodes)), np.float32)
            chunk[: len(columns)] = columns
            for name, rows, values in self._terms(table, who, Learned({}, designs, True)):
                if name in slots:
                    slot = slots[name][self.layout.kind[who[rows]]]
                    has_slot = slot >= 0
                    chunk[len(columns) + slot[has_slot], rows[has_slot]] = values[has_slot]
            if not len(variables):  # only the first chunk shows how many variables there are
                variables = np.empty((len(keys), len(chunk)), np.float32)
            variables[nodes] = chunk.T

        weights = np.append(state_weights, [1] * n_terms).astype(np.int64)
        is_term = np.arange(variables.shape[1]) >= len(state_weights)
        return variables, weights, is_term

    def oddness(self, keys: Array, weights: Array, likeness: Likeness) -> Array:
        """Measure how unusual each of some states is, given weights that sum to 1.

        The measure is (1 + d²) / (1 + k), where d is the Mahalanobis distance of the state's variables from their
        weighted mean, and k is their rank. Its mean is 1, and it is larger in the tails.
        """
        nobody = np.full(len(keys), -1)  # so that every firm counts as a rival
        columns = self._columns(PartialTable(self.space, keys), nobody, 0 * nobody, likeness)
        points = np.column_stack([values for values, weight in columns if weight <= 2]).astype(float)
        points = points[:, np.ptp(points, axis=0) > 0] if len(keys) > 1 else points[:, :0]
        points -= weights @ points
        points /= np.sqrt(weights @ points**2)

        variances, axes = np.linalg.eigh((points.T * weights) @ points)
        varies = variances > 1e-9
        points = points @ (axes[:, varies] / np.sqrt(variances[varies]))
        return (1 + np.einsum("kn,kn->k", points, points)) / (1 + points.shape[1])

    def strengths(self, keys: Array, weights: Array) -> Likeness:
        """Return a `Likeness` that holds each named player's mean level in some weighted states, and no traits."""
        levels = (self.space.digit(keys, names[0]) if names else 0 * keys for names in self.layout.own)
        return Likeness(np.array([np.average(level, weights=weights) for level in levels]))

    def with_traits(self, likeness: Likeness, params: Array) -> Likeness:
        """Return a likeness with the named players' traits at some parameters, if a few traits describe them.

        If that changes nothing, the very object that was given is returned.
        """
        if self.specification.kinds:
            return likeness
        examples = self.examples[:_EXAMPLES_FOR_TRAITS]
        traits = find_traits(self.space, self.layout.own, examples, lambda keys: self._moves(keys).primitives, params)
        updated = likeness._replace(traits=traits)
        return likeness if likeness.is_like(updated) else updated

    # Compiling the game with its basis

    def compile(
        self,
        keys: Array,
        weights: Array,
        basis: Basis | int,
        likeness: Likeness,
        n_shown: int | None = None,
        corridors: Corridors | None = None,
    ) -> Compiled | None:
        """Compile the game on some states. Return None if a basis of the degree that is asked for is too large.

        Parameters
        ----------
        keys : ndarray, shape (n_states,)
            The distinct states that get seats and moves. In the table, the states that those lead to follow them.
        weights : ndarray, shape (n_states,)
            The states with a positive weight are the anchors.
        basis : Basis or int
            The basis, or the degree of one that is to be fitted to the anchors.
        likeness : Likeness
        n_shown : int, optional
            The number of states, first in `keys`, that users see. By default they see all of `keys`.
        corridors : Corridors, optional
            The states through which each pair of snapshots is followed.
        """
        n_moves = len(keys) * self.moves_a_state
        if n_moves > MAX_MOVES:
            raise SpecificationError(
                f"The {len(keys):,} states that are needed have about {n_moves:,.0f} moves, and the limit is "
                f"{MAX_MOVES:,}. Fit a random sample of the markets."
            )
        moves = self._moves(keys)
        p, causes, shifts = moves
        seats = p.seats
        kind = self.layout.kind * (likeness.traits is None)  # players with traits are all of kind 0
        number, listed = pd.factorize(np.append(keys, causes.target))
        target = number[len(keys) :]  # by cause, a position in `listed`
        anchors = np.flatnonzero((weights[seats.state] > 0) & seats.lasts)
        links = _links(seats, causes, shifts, anchors)
        nodes = self._number_nodes(
            moves=moves, listed=listed, target=target, anchors=anchors, links=links, kind=kind, basis=basis
        )

        degree = basis.degree if isinstance(basis, Basis) else basis
        if degree:
            variables, variable_weights, is_term = self.variables(listed[nodes.state], nodes.player, likeness)
        else:
            variables = np.empty((len(nodes.state), 0), np.float32)
            variable_weights = np.empty(0, np.int64)
            is_term = np.empty(0, bool)
        if not isinstance(basis, Basis):
            fitted = Basis.fitted(degree, nodes.groups, _split_by_group(variables, nodes), variable_weights, is_term)
            if fitted is None:
                return None
            basis = fitted

        # The anchors are stored in order of node, and the links in order of anchor.
        anchor_order = np.argsort(nodes.of_anchor)
        anchor_seat = anchors[anchor_order]
        link_order = np.argsort(np.argsort(anchor_order)[links.anchor], kind="stable")
        links_per_anchor = np.bincount(links.anchor, minlength=len(anchors))[anchor_order]
        jump_mover = causes.mover[len(p.events.target) :]
        projected = ProjectedSeats(
            n_states=len(listed),
            n_players=p.n_players,
            place=seats.state * p.n_players + seats.player,
            count=np.array(seats.firms, np.int32),
            is_lasting=np.array(seats.lasts),
            n_listed=len(keys),
            basis=basis,
            nodes=Nodes(kind.astype(np.int16)[nodes.player], nodes.level, variables),
            node_starts=nodes.starts,
            node_player=nodes.player,
            seat_node=nodes.of_seat,
            landing_node=nodes.of_event,
            jump_firms=np.append(seats.firms, 1)[jump_mover],  # a jump with no mover, -1, strikes once
            anchor_seat=anchor_seat,
            anchor_weight=weights[seats.state[anchor_seat]] * seats.firms[anchor_seat],
            link_starts=np.append(0, np.cumsum(links_per_anchor)).astype(np.int32),
            link_node=nodes.of_link[link_order],
            link_cause=links.cause[link_order].astype(np.int32),
            link_firms=links.firms[link_order],
            likeness=likeness,
        )
        table = PartialTable(self.space, listed, len(keys) if n_shown is None else n_shown, corridors)
        return Compiled(table, retargeted(p, projected, target), self.layout.names, self.layout.about)

    def _number_nodes(
        self,
        *,
        moves: _Moves,
        listed: Array,
        target: Array,
        anchors: Array,
        links: _Links,
        kind: Array,
        basis: Basis | int,
    ) -> _NodeNumbers:
        """Find the distinct nodes at which values are needed, and put them in the order of `ProjectedSeats.nodes`.

        Parameters
        ----------
        moves : _Moves
        listed : ndarray
            The keys of all the states met.
        target : ndarray, shape (n_causes,)
            The position in `listed` of the state that each cause leads to.
        anchors : ndarray
            The anchors' seats.
        links : _Links
        kind : ndarray, shape (n_players,)
        basis : Basis or int
            A basis brings its own groups. If only a degree is given, the groups are chosen from the anchors.
        """
        p = moves.primitives
        seats = p.seats
        n_events = len(p.events.target)
        n_anchors = len(anchors)

        # The states and players of the anchors, the links' ends, the seats and the events' ends.
        wanted = [
            (seats.state[anchors], seats.player[anchors]),
            (target[links.cause], links.becomes),
            (seats.state, seats.player),
            (target[:n_events], moves.causes.becomes[:n_events]),
        ]
        # A node's id is the number that it would have as a seat, among all the states met.
        ids = [np.where(self._lasts(listed[state], who), state * p.n_players + who, -1) for state, who in wanted]
        # Nodes are numbered as they are met, so the near ones are first. The id -1 leads, and ends with the number -1.
        node, distinct_ids = pd.factorize(np.concatenate([[-1], *ids]))
        n_near = node[: 1 + n_anchors + len(links.cause)].max()
        node = node[1:] - 1
        state, player = np.divmod(distinct_ids[1:], p.n_players)
        level = self.own_levels(listed[state], player)

        if isinstance(basis, Basis):
            groups = basis.group
        else:
            column_sizes = [self.space.sizes[names[0]] for names in self.layout.own if names]
            n_levels = int(max(np.bincount(self.layout.kind).max(), *column_sizes, 1))
            groups = Basis.groups(kind[player[:n_anchors]], level[:n_anchors], (kind.max() + 1, n_levels), n_near)
        n_groups = groups.max() + 1

        # Sort the near nodes by group, and after them the far nodes by group.
        sort_key = (groups[kind[player], level] + n_groups * (np.arange(len(state)) >= n_near)).astype(np.int32)
        order = np.argsort(sort_key, kind="stable")
        cuts = np.append(0, np.cumsum(np.bincount(sort_key, minlength=2 * n_groups)))
        new_number = np.full(len(order) + 1, -1, np.int32)  # the extra entry takes -1 to -1
        new_number[order] = np.arange(len(order))
        of_anchor, of_link, of_seat, of_event = np.split(new_number[node], np.cumsum([len(x) for x in ids[:-1]]))
        return _NodeNumbers(
            state=state[order],
            player=player[order].astype(np.int16),
            starts=np.array([cuts[: n_groups + 1], cuts[n_groups:]]),
            level=level[order].astype(np.int16),
            groups=groups,
            of_anchor=of_anchor,
            of_link=of_link,
            of_seat=of_seat,
            of_event=of_event,
        )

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
        size = min(seats.n_inner, _STATES_TO_RECHECK)
        again = self.compile_with(table.keys[:size], seats.basis, seats.likeness)
        saved_part = on_first_states(p, size)
        new_seats = projected_seats(again.primitives)
        if saved_part.n_seats != new_seats.size:
            return False

        has_node = new_seats.seat_node >= 0
        new_variables = new_seats.nodes.variables[new_seats.seat_node[: new_seats.size]][has_node]
        saved_variables = seats.nodes.variables[seats.seat_node[: new_seats.size]][has_node]
        new_part = on_first_states(again.primitives, size)
        return (
            are_same_game(_with_keys_as_targets(saved_part, table), _with_keys_as_targets(new_part, again.table))
            and new_variables.shape == saved_variables.shape
            and np.allclose(new_variables, saved_variables, rtol=1e-6, atol=1e-6)
        )

    @cached_property
    def moves_a_state(self) -> float:
        """The usual number of moves in a state."""
        return max(self._moves(self.examples).primitives.n_moves, 1) / len(self.examples)

    def _lasts(self, keys: Array, player: Array) -> Array:
        """Tell which nodes hold a firm with a future. The player -1 is a firm that is out of the game."""
        specification = self.specification
        player_lasts = []
        for kind in specification.kinds:
            # A kind has a player for each level, and then one for its entrants.
            player_lasts += [True] * len(kind.levels)
            player_lasts.append(kind.reentry)
        if not player_lasts:
            player_lasts = [True] * len(specification.players)
        lasts = np.append(player_lasts, False)[player].astype(bool)

        absent = specification.absent
        if absent is None:
            return lasts
        for nodes in _chunks(player):
            caller = Caller(PartialTable(self.space, keys[nodes]))
            who = player[nodes]
            for number, rows in pd.Series(who).groupby(who).indices.items():
                player_name = specification.players[number]
                condition = caller.columns_at(rows, lambda s, name: {"is": absent(s, name)}, "absent=", player_name)
                lasts[nodes[rows]] &= condition["is"] == 0
        return lasts


def _unpickled_rules(code: bytes, space: Space, learned_on: Space) -> Rules:
    """Rebuild pickled rules, given the pickle of all in them that may hold a user's functions."""
    specification, terms, amendments = pickle.loads(code)
    return Rules(specification, space, terms, learned_on, amendments)


def _amended(game: Compiled, causes: Causes, amendments: Sequence[Amendment]) -> tuple[Primitives, Causes]:
    """Amend a game, and keep the causes of only those events that it still has."""
    old = game.primitives
    for amend in amendments:
        game = amend(game)
    new = game.primitives
    if new.n_moves == old.n_moves:
        return new, causes
    n_actions = len(game.names[1])
    is_kept_move = np.isin(old.move_seat * n_actions + old.move_action, new.move_seat * n_actions + new.move_action)
    is_kept = np.append(is_kept_move[old.events.move], np.ones(len(old.jumps), bool))
    return new, Causes(*(column[is_kept] for column in causes))


def _chunks(player: Array) -> list[Array]:
    """Cut some nodes into chunks, by player, so that each needs few calls of the user's functions."""
    order = np.argsort(player, kind="stable")
    return [order[first : first + _NODES_PER_CHUNK] for first in range(0, len(order), _NODES_PER_CHUNK)]


def _rival_summaries(
    table: PartialTable, player: Array, owner_of: dict[str, int], likeness: Likeness
) -> list[tuple[Array, int]]:
    """Return variables that sum over the levels of each node's rivals, each as its values by node and its weight.

    `owner_of` maps each column that a named player owns to that player.
    """
    owner = np.array(list(owner_of.values()))
    # By owned column and node. The columns of the node's own player count as 0.
    levels = np.array([table.codes[name] for name in owner_of], np.float32) * (player != owner[:, None])
    total = levels.sum(axis=0, dtype=float)
    squares = np.einsum("rn,rn->n", levels, levels, dtype=float)
    summaries = [(np.log1p(total), 1), (total, 1), (squares, 2)]  # the log, because the first rivals matter most

    # Further sums weigh each rival by its strength or its traits, and by their squares.
    by_player = likeness.strengths[:, None] if likeness.traits is None else likeness.traits
    marks = by_player[owner].T
    weighted_sums = np.vstack([marks, marks**2]) @ levels
    summaries += [(values, 2) for values in weighted_sums[: len(marks)]]
    summaries += [(values, 3) for values in weighted_sums[len(marks) :]]
    if likeness.traits is not None:
        cubes = np.einsum("rn,rn,rn->n", levels, levels, levels, dtype=float)
        summaries.append((cubes, 3))
    return summaries


def _split_by_group(variables: Array, nodes: _NodeNumbers) -> list[tuple[Array, Array, Array]]:
    """Return, for each group, the variables at its anchors, at its near nodes and at its far nodes."""
    near_starts, far_starts = nodes.starts
    anchor_node = np.sort(nodes.of_anchor)
    at_anchors = np.split(variables[anchor_node], np.searchsorted(anchor_node, near_starts[1:-1]))
    near = [variables[first:last] for first, last in itertools.pairwise(near_starts)]
    far = [variables[first:last] for first, last in itertools.pairwise(far_starts)]
    return list(zip(at_anchors, near, far, strict=True))


def _with_keys_as_targets(p: Primitives, table: StateTable) -> Primitives:
    """Replace the targets' positions in a table by their keys, so that games on two tables can be compared."""
    return retargeted(p, p.seats, table.numbers[np.append(p.events.target, p.jumps.target)])


def _links(seats: Seats, causes: Causes, shifts: Array, anchors: Array) -> _Links:
    """Follow the firm in each of the anchors' seats through every cause that can happen in its state."""
    order = np.argsort(causes.origin, kind="stable")
    first = np.searchsorted(causes.origin[order], seats.state[anchors], "left")
    last = np.searchsorted(causes.origin[order], seats.state[anchors], "right")
    anchor, position = expand_ranges(first, last)
    cause = order[position]
    seat = anchors[anchor]

    # Each pair of an anchor and a cause has a link on which the firm looks on while others move. If the mover is in
    # the anchor's own seat, a second link is appended, on which the firm itself moves.
    is_own = causes.mover[cause] == seat
    firms = np.append(seats.firms, 1)[causes.mover[cause]] - is_own
    firms = np.append(firms, is_own[is_own]).astype(np.int16)
    becomes = np.append(shifts[causes.shift[cause], seats.player[seat]], causes.becomes[cause[is_own]])
    anchor = np.append(anchor, anchor[is_own])
    cause = np.append(cause, cause[is_own])

    can_happen = firms > 0
    return _Links(anchor[can_happen], cause[can_happen], becomes[can_happen], firms[can_happen])


def rules_of(game: BaseGame) -> Rules:
    """Return what compiles a game that is not listed on further states."""
    if not isinstance(game.recipe, Rules):
        raise SpecificationError(
            "This needs states that the fit did not meet, and a saved file keeps a game's arrays but not its code. "
            "Build the game again, and pass it to load as game=."
        )
    return game.recipe
