"""Random small games, each with a dense twin that shares no code with the package."""

import itertools

import numpy as np
import pandas as pd
from scipy import linalg, stats

import ctnpl_sm as ct

NAMES = ["own", "rival", "demand", "up", "down", "reset", "lam[False]", "lam[True]", "gamma"]


class RandomGame:
    """Players on ladders q0, q1, ... of three rungs, and a demand state d that nature moves.

    Logit games have three actions, one of which can lead where another does or nowhere at all. Move
    rates vary by state, and discount rates by player. With `shocks`, the game has those in place of `errors`, and
    the twin's `shock` and `choose` do not apply.
    """

    def __init__(self, seed, n_players=2, errors="logit", estimated_rates=True, shocks=None):
        rng = self.rng = np.random.default_rng(seed)
        self.players, self.errors = [f"q{i}" for i in range(n_players)], errors
        self.states = list(itertools.product(range(2), *[range(3)] * n_players))
        self.discount = rng.uniform(0.05, 0.3, n_players)
        self.known = rng.uniform(0.5, 1.5, (len(self.states), n_players))
        self.estimated_rates = estimated_rates
        self.actions = ["up", "down", "reset"] if errors == "logit" else ["up", "reset"]
        top = (lambda s, player: s[player] == 2) if errors == "probit" else None
        actions = {
            "up": ct.Action("up", lambda s, player: {player: s[player] + 1}, {"up": "1 + d"}),
            "down": ct.Action("down", lambda s, player: {player: s[player] - 1}, {"down": "1"}),
            "reset": ct.Action("reset", lambda s, player: {player: 0}, {"reset": "1"}, when=top),
        }
        self.game = ct.Game(
            states=ct.state_space(d=range(2), **dict.fromkeys(self.players, range(3))),
            players=self.players,
            features=lambda s, player: {"mine": s[player], "total": s[self.players].sum(axis=1)},
            flow={"own": "mine ** 2", "rival": "mine * np.sqrt(total)", "demand": "mine * d"},
            actions=[actions[name] for name in self.actions],
            nature=[ct.Jump(lambda s: {"d": 1 - s.d}, ct.Rate("gamma", 0.5) if estimated_rates else 0.4)],
            move_rate=ct.Rate("lam", 1.0, by="mine > 0")
            if estimated_rates
            else lambda s, player: self.known[:, self.players.index(player)],
            discount_rate=dict(zip(self.players, self.discount, strict=True)),
            errors=errors if shocks is None else shocks,
        )
        values = np.r_[rng.uniform(-0.4, 0.4, 3), rng.uniform(-1.5, 0, 3), rng.uniform(0.5, 1.5, 3)]
        self.params = pd.Series(values, NAMES).reindex(self.game.param_names, fill_value=1.7)  # any scale

    def moves(self):
        """Yield (state, player, action, target) for every available action."""
        for k, state in enumerate(self.states):
            for i, (j, action) in itertools.product(range(len(self.players)), enumerate(self.actions)):
                rung = {"up": state[i + 1] + 1, "down": state[i + 1] - 1, "reset": 0}[action]
                if 0 <= rung <= 2 and not (self.errors == "probit" and action == "reset" and state[i + 1] < 2):
                    yield k, i, j, self.states.index((*state[: i + 1], rung, *state[i + 2 :]))

    def random_ccp(self):
        ccp = np.zeros((len(self.states), len(self.players), len(self.actions)))
        for k, i, j, _ in self.moves():
            ccp[k, i, j] = self.rng.uniform(0.05, 0.3)
        return ccp

    def table(self, ccp):
        index = pd.MultiIndex.from_tuples(self.states, names=["d", *self.players])
        return pd.DataFrame(
            ccp.reshape(len(index), -1), index, pd.MultiIndex.from_product([self.players, self.actions])
        )

    def move_rate(self, theta):
        if not self.estimated_rates:
            return self.known
        return np.where(np.array(self.states)[:, 1:] > 0, theta["lam[True]"], theta["lam[False]"])

    def generator(self, theta, ccp):
        q, rate = np.zeros((len(self.states),) * 2), self.move_rate(theta)
        for k, state in enumerate(self.states):
            q[k, self.states.index((1 - state[0], *state[1:]))] = theta.get("gamma", 0.4)
        for k, i, j, target in self.moves():
            q[k, target] += rate[k, i] * ccp[k, i, j]
        return q - np.diag(q.sum(axis=1))

    def lump(self, theta, k, j):
        return theta[self.actions[j]] * (1 + self.states[k][0] if self.actions[j] == "up" else 1)

    def flow(self, theta):
        table = np.array(self.states)
        mine, total = table[:, 1:], table[:, 1:].sum(axis=1, keepdims=True)
        return mine * (theta["own"] * mine + theta["rival"] * np.sqrt(total) + theta["demand"] * table[:, :1])

    def shock(self, ccp):
        if self.errors == "probit":
            return stats.norm.pdf(stats.norm.ppf(ccp.sum(axis=2)))
        return stats.entropy(np.dstack([ccp, 1 - ccp.sum(axis=2)]), axis=2)

    def choose(self, index):
        if self.errors == "probit":
            return stats.norm.cdf(index)
        return np.exp(index) / (1 + np.exp(index).sum(axis=2, keepdims=True))

    def values(self, theta, ccp):
        turn, q = self.shock(ccp), self.generator(theta, ccp)
        for k, i, j, _ in self.moves():
            turn[k, i] += ccp[k, i, j] * self.lump(theta, k, j)
        payoff = self.flow(theta) + self.move_rate(theta) * turn
        return np.column_stack(
            [linalg.solve(r * np.eye(len(q)) - q, payoff[:, i]) for i, r in enumerate(self.discount)]
        )

    def psi(self, theta, ccp):
        values, index = self.values(theta, ccp), np.full(ccp.shape, -np.inf)
        for k, i, j, target in self.moves():
            index[k, i, j] = self.lump(theta, k, j) + values[target, i] - values[k, i]
        return self.choose(index)

    def loglikeobs(self, theta, ccp, panel, events):
        q, out = self.generator(theta, self.psi(theta, ccp)), []
        for _, rows in panel.sort_values(["market", "time"]).groupby("market"):
            path = [self.states.index(tuple(row)) for row in rows[["d", *self.players]].to_numpy()]
            for k, target, gap in zip(path, path[1:], np.diff(rows["time"]), strict=False):
                if events:
                    out.append(gap * q[k, k] + (np.log(q[k, target]) if target != k else 0))
                else:
                    out.append(np.log(linalg.expm(gap * q)[k, target]))
        return np.array(out)


CASES = [(0, 2, "logit", True), (1, 2, "probit", True), (2, 1, "logit", True), (3, 3, "logit", False)]


def differences(function, x, step=1e-5):
    """Differentiate by central differences, with a last axis for the entries of x."""
    return np.stack([(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))], axis=-1)
