"""Games and numbers that several test files share."""

import numpy as np

import ctnpl_sm as ct
from ctnpl_sm.exceptions import muted

# The yearly transitions of market size in Aguirregabiria and Mira (2007).
SIZE_MATRIX = np.diag([0.8, 0.6, 0.6, 0.6, 0.8]) + 0.2 * (np.eye(5, k=1) + np.eye(5, k=-1))
DUOPOLY = {"FC1": -0.5, "FC2": -0.3, "RS": 1.0, "RN": 2.5, "EC": 1.0}


def duopoly(rate=0.3, **options):
    """The paper's game, cut to two firms and two sizes."""
    return ct.entry_exit_game(
        ["firm1", "firm2"],
        [ct.Ladder("size", [1, 2], up=rate, down=rate)],
        **{
            "profit": {
                "FC1": "player == 'firm1'",
                "FC2": "player == 'firm2'",
                "RS": "size",
                "RN": "-log_rivals",
            },
            "entry": {"EC": "-1"},
        }
        | options,
    )


def discrete_duopoly():
    return ct.DiscreteTimeGame(duopoly(), 0.95, {"size": [[0.7, 0.3], [0.2, 0.8]]})


def unstable():
    """A symmetric equilibrium from which best responses, and plain NPL, run away."""
    game = ct.entry_exit_game(["a", "b"], profit={"M": "1", "C": "rivals"}, entry={"EC": "1"})
    return ct.solve(game, {"M": 2, "C": -4, "EC": -1})


def switching(equilibrium):
    """Each player's probability of entering or exiting, by state."""
    return equilibrium.ccp.T.groupby("player", sort=False).sum().T.to_numpy()


def sample(scheme, n_markets, seed=0, game=None, params=DUOPOLY):
    """A duopoly's model class, data and game under one of the sampling schemes."""
    game = game or (discrete_duopoly() if scheme == "discrete" else duopoly())
    equilibrium = ct.solve(game, params)
    if scheme == "events":
        return ct.EventModel, equilibrium.simulate_events(n_markets, horizon=3, seed=seed), game
    model = ct.DiscreteTimeModel if scheme == "discrete" else ct.SnapshotModel
    return model, equilibrium.simulate_snapshots(n_markets, 4, seed=seed), game


def model(*args, **kwargs):
    kind, data, game = sample(*args, **kwargs)
    return kind(data, game)


SCHEMES = ["snapshots", "events", "discrete"]


def population(model_class, truth, game, n_markets=1e4):
    """A model whose observations are weighted by their probabilities, so that nothing is random."""
    states, share = truth.game.states, truth.stationary_distribution.to_numpy()
    if model_class is ct.EventModel:
        # Two waits for each jump, at the points that integrate squares exactly against the exponential.
        q = truth.intensity_matrix.toarray()
        origin, target = np.repeat(np.nonzero(q > 0), 2, axis=1)
        node = np.resize([2 - np.sqrt(2), 2 + np.sqrt(2)], len(origin))
        gap, weight = (
            node / -q[origin, origin],
            share[origin] * q[origin, target] / -q[origin, origin] * (4 - node) / 4,
        )
    else:
        joint = share[:, None] * truth.transition_matrix(1).to_numpy()
        origin, target = np.nonzero(joint > 0)
        gap, weight = np.ones(len(origin)), joint[origin, target]
    data = states.iloc[np.r_[origin, target]].assign(market=np.tile(np.arange(len(gap)), 2), time=np.r_[0 * gap, gap])
    with muted():  # the rows have yet to be weighted
        model = model_class(data, game)
    return model_class.from_parts(game, model.sample, model.likelihood.panel.weighted(n_markets * weight))


RESEARCH = {"B": 0.5, "R": 0.08, "K": 2.5, "p": 0.4, "decay": 0.15, "slope": 0.2}


def research_game(**options):
    """Two firms that research, buy and decay on five levels."""
    return ct.Game(
        ct.state_space(a=range(5), b=range(5)),
        ["a", "b"],
        features=lambda s, player: {"quality": s[player], "rival": s.a + s.b - s[player]},
        flow={"B": "quality", "R": "-quality * rival"},
        actions=[
            ct.Effort("research", lambda s, player: {player: s[player] + 1}, cost=4),
            ct.Action("buy", lambda s, player: {player: s[player] + 2}, {"K": "-1"}, chance=ct.Chance("p", 0.5)),
        ],
        nature=[ct.Jump(lambda s, f=f: {f: s[f] - 1}, ct.Rate("decay", 0.1, terms={"slope": f})) for f in "ab"],
        **options,
    )
