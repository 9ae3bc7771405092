"""The firms of an entry game: named chains, and beside them any fringe of anonymous single stores."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ctnpl_sm._typing import Array, Columns
from ctnpl_sm.exceptions import SpecificationError, listing
from ctnpl_sm.games import OUT, Kind, PlayerFunction, checked_names
from ctnpl_sm.networks import nearby_name


@dataclass(frozen=True, eq=False)
class Firms:
    """The firms of an entry game. Its methods are the functions of ``(states, player)`` that define the game.

    Attributes
    ----------
    caps : dict
        The most outlets of each named firm.
    kinds : list of Kind
        The kinds of the fringe. Each has one level, which bears the kind's name.
    own_features : callable or None
        The user's ``features=``.
    has_neighbours : bool
        Whether the markets are on a network.
    """

    caps: dict[str, int]
    kinds: list[Kind]
    own_features: PlayerFunction | None
    has_neighbours: bool

    @classmethod
    def read(
        cls,
        firms: Sequence[str],
        max_outlets: int | Mapping[str, int],
        fringe: Mapping[str, int] | None,
        entrants: int,
        features: PlayerFunction | None,
        has_neighbours: bool,
    ) -> "Firms":
        """Check the arguments of `entry_exit_game` that say who the firms are."""
        firms = checked_names(firms, "firms")
        caps = dict(max_outlets) if isinstance(max_outlets, Mapping) else dict.fromkeys(firms, max_outlets)
        if set(caps) != set(firms) or not all(isinstance(cap, numbers.Integral) and cap >= 1 for cap in caps.values()):
            raise SpecificationError(
                f"max_outlets must be a whole number of at least 1, or one for each firm, not {max_outlets!r}."
            )
        if fringe is not None and not isinstance(fringe, Mapping):
            raise SpecificationError(
                f"fringe= must map each column of counts to its most firms, as in {{'grocer': 4}}, not {fringe!r}."
            )
        kinds = [Kind(name, [name], most, reentry=False, entrants=entrants) for name, most in (fringe or {}).items()]
        return cls({firm: caps[firm] for firm in firms}, kinds, features, has_neighbours)

    @property
    def columns(self) -> list[str]:
        """The state's columns that count outlets."""
        return [*self.caps, *(kind.name for kind in self.kinds)]

    @property
    def aliases(self) -> dict[str, str]:
        """The kind of each of the fringe's entrants."""
        return {f"{kind.name}_entrant": kind.name for kind in self.kinds}

    @property
    def players(self) -> list[str]:
        """The named firms, and then each kind of the fringe followed by its entrants."""
        return [*self.caps, *(player for entrant, kind in self.aliases.items() for player in (kind, entrant))]

    def outlets(self, s: Columns, player: str) -> Array:
        """Return the number of outlets that one firm of a player has, in each state."""
        if player in self.caps:
            return np.asarray(s[player])
        return np.full(len(s[self.columns[0]]), 0 if player in self.aliases else 1)

    def is_active(self, s: Columns, player: str) -> Array:
        """Mark the states in which a player has an outlet."""
        return self.outlets(s, player) > 0

    def is_absent(self, s: Columns, player: str) -> Array:
        """Mark the states in which a player has no outlet."""
        return self.outlets(s, player) == 0

    def after_entry(self, s: Columns, player: str) -> dict[str, object]:
        """Say what changes when a player opens an outlet. In the fringe, only an entrant can."""
        if player in self.caps:
            return {player: np.asarray(s[player]) + 1}
        return {"player": self.aliases.get(player)}

    def after_exit(self, s: Columns, player: str) -> dict[str, object]:
        """Say what changes when a player closes an outlet. A firm of the fringe is then gone."""
        if player in self.caps:
            return {player: np.asarray(s[player]) - 1}
        return {"player": None if player in self.aliases else OUT}

    def features(self, s: Columns, player: str) -> dict[str, Array]:
        """Return the built-in features, together with the user's own."""
        own = self.outlets(s, player)
        total = sum(np.asarray(s[name]) for name in self.columns)
        rivals = np.maximum(total - own, 0)  # It would be −1 where a kind has no firm, and so no seat.
        # A column of the user's that is called "outlets" takes the place of the built-in feature.
        built_in = {} if "outlets" in s else {"outlets": own}
        column = self.aliases.get(player, player)
        if self.has_neighbours:
            nearby = {name: np.asarray(s[nearby_name(name)]) for name in self.columns}
            built_in["own_nearby"] = nearby.pop(column)
            built_in["rivals_nearby"] = sum(nearby.values(), np.zeros(len(own)))
        return built_in | with_rivals(rivals, self.own_features, s, column)


def with_rivals(rivals: Array, features: PlayerFunction | None, states: Columns, player: str) -> dict[str, Array]:
    """Return the built-in features `rivals` and `log_rivals`, together with the user's own `features`."""
    built_in = {"rivals": rivals, "log_rivals": np.log1p(rivals)}
    added = {} if features is None else dict(features(states, player))
    if taken := set(added) & set(built_in):
        raise SpecificationError(f"{listing(taken)} is built in; rename yours")
    return built_in | added
