"""What to draw next: the prior, then rising powers of the likelihood, a search, and the rest.

The course depends on the rounds so far and on nothing else. Targets and budgets only say where it
stops, so a run that is extended equals the longer run made in one go.
"""

import dataclasses
import functools
import math

import numpy as np

from ..._base.types import Floats, Ints
from .layers import Layer, draw, log_prior
from .refit import refit, with_finds
from .rounds import Round
from .search import HIDDEN_MASS, Outcome, search
from .tally import Tally
from .walkers import Asking
from .window import Window

FIRST_ROUND = 100
_KEPT = 0.5  # of the effective sample size, by each rise of the power
_GROWTH = 0.15  # a final round's size, over that of those before it
_WANTED_HITS, FEWEST_HITS = 24, 4  # prior draws above the likelihood's floor
_PATIENCE = 2**20  # prior draws after which the fewest will do
_MOST_PRIOR_VALUES = 2**25
_MOST_SEARCHES, _BETWEEN_SEARCHES = 20, 3  # the rounds between them let the fit take in the finds
_FLOOR = -20.0  # a likelihood that is level below this is taken for a stand-in for zero
_LEAST_LIMIT = 7.0  # on the scores: the prior has 3e-12 of its mass beyond


def _least_ess(dim: int) -> int:
    """That a fit should have to go on."""
    return max(400, 80 * dim, 3 * dim * dim)


def _first_draws(dim: int) -> int:
    """From the prior. A mode is found if one of them lies in its basin."""
    return min(max(1000 * dim, 2000), max(10_000, 2 * _least_ess(dim)))


class Course:
    def __init__(self, dim: int, periodic: Ints) -> None:
        self.dim, self._periodic = dim, periodic
        self.rounds: list[Round] = []
        self.window, self.tally, self.calls = Window(dim), Tally(), 0
        self.searches: list[tuple[float, int]] = []
        self._since_search = 0
        self._least_ess, self.prior_calls = _least_ess(dim), 0
        self._stalls = 0
        self._search: Asking[Outcome] | None = None

    def add(self, new: Round) -> None:
        self.rounds.append(new)
        self.calls += int(new.called.sum())
        if new.stage == "search":
            return
        if new.stage == "prior":
            self.prior_calls = self.calls
        if new.stage == "temper" and new.beta < 1.01 * self.window.rounds[-1].beta:
            self._stalls += 1
        elif new.stage == "temper":
            self._stalls = max(self._stalls - 1, 0)
        self._since_search += 1
        found = new.searched is not None and new.searched[0] > HIDDEN_MASS
        if new.searched is not None:
            self.searches.append(new.searched)
            self._since_search = 1
        self.tally.add(new, self.window.add(new), found)
        if new.stage == "final":
            self.tally.strike(self.window)

    @property
    def confirmed(self) -> bool:
        """Whether the latest searches found nothing that matters: up to three, if others did."""
        quiet = [hidden <= HIDDEN_MASS for hidden, _ in self.searches]
        return bool(quiet) and all(quiet[-min(1 + quiet.count(False), 3) :])

    @property
    def searched(self) -> bool:
        """Whether no search is still to come."""
        return self.confirmed or len(self.searches) == _MOST_SEARCHES

    def done(self, target_ess: float) -> float:
        """A guess at the share of the run that is over: half for tempering, half for the ESS."""
        if self.searches:
            return 0.5 + 0.49 * min(self.tally.best()[1] / target_ess, 1)
        powers = [math.log(one.beta) for one in self.tally.rounds if one.beta > 0]
        return 0.05 + 0.4 * (1 - (powers[-1] / powers[0] if powers[0] else 0)) if powers else 0.0

    def _stage(self, stage: str) -> list[Round]:
        return [one for one in self.rounds if one.stage == stage]

    def hits(self) -> float:
        """How many prior draws rose above the likelihood's floor; inf if it has none."""
        values = np.concatenate([one.log_like for one in self._stage("prior")])
        floor, above = values.min(), int((values > values.min()).sum())
        level = values[values > -math.inf]
        if floor > _FLOOR or above > len(values) / 2:
            return math.inf if len(level) > len(values) / 2 else above
        return above

    def _prior_draws(self) -> int:
        """How many more are needed."""
        if left := max(_first_draws(self.dim) - self.calls, 0):
            return min(max(2 * self.calls, FIRST_ROUND), left)  # small budgets get a result too
        most = min(4 * _PATIENCE, _MOST_PRIOR_VALUES // self.dim)
        wanted = _WANTED_HITS if self.calls < _PATIENCE else FEWEST_HITS
        return self.calls // 2 if self.hits() < wanted and self.calls < most else 0

    def _limit(self) -> float:
        """Heavy tails reach parameters so absurd that a likelihood might fail on them."""
        z = self.window.z[self.window.log_weights(self.window.rounds[-1].beta).argsort()[-200:]]
        return max(_LEAST_LIMIT, 1.2 * float(np.abs(z).max()) + 3)

    def _drawn(
        self, stage: str, beta: float, layers: tuple[Layer, ...], n: int, rng: np.random.Generator
    ) -> Round:
        limit = self._limit()
        if layers[-1].role == "found":
            limit = max(limit, float(np.abs(layers[-1].fit.mean).max()) + 5)
        return Round(stage, draw(layers, n, rng), limit, beta, layers)

    def _tempered(self, rng: np.random.Generator) -> Round:
        beta, least = self.window.rounds[-1].beta, self._least_ess
        beta = self.window.next_beta(beta, max(least, _KEPT * self.window.ess(beta)))
        layers = refit(self.window, beta, least / 2, self._periodic, rng)
        count = int(1.5 * least * 1.2 ** min(self._stalls, 20))
        return self._drawn("temper", beta, layers, count, rng)

    def _searching(self, rng: np.random.Generator) -> Round | Outcome:
        """The search's next round, or else its finds. After a checkpoint it retraces its steps."""

        def heights(one: Round) -> Floats:
            return one.log_like + log_prior(one.z)

        last = self.rounds[-1]
        begin = functools.partial(search, self.tally.rounds, self.window, not self.searches)
        seed = last.seed if last.stage == "search" else int(rng.integers(2**62))
        try:
            if self._search is not None:
                z = self._search.send(heights(last))
            else:
                self._search = begin(seed)
                z = next(self._search)
                for one in self._stage("search"):
                    if one.seed != seed:
                        continue
                    if not np.array_equal(one.z, z):  # another release or processor began it
                        seed = int(rng.integers(2**62))
                        self._search = begin(seed)
                        z = next(self._search)
                        break
                    z = self._search.send(heights(one))
        except StopIteration as end:
            self._search = None
            return Outcome(*end.value)
        return Round(
            "search", z, last.limit if last.stage == "search" else self._limit(), seed=seed
        )

    def _final(self, outcome: Outcome | None, rng: np.random.Generator) -> Round:
        layers = refit(self.window, 1.0, self._least_ess / 2, self._periodic, rng)
        if outcome is not None and outcome.found is not None:
            layers = with_finds(layers, outcome.found)
        drawn = sum(len(one.z) for one in self._stage("final"))
        kept = sum(len(one.z) for one in self.tally.rounds[self.tally.best()[0] :])
        count = max(2 * self._least_ess, int(_GROWTH * kept), int(_GROWTH / 4 * drawn))
        new = self._drawn("final", 1.0, layers, count, rng)
        return dataclasses.replace(new, searched=outcome and outcome[1:])

    def next(self, rng: np.random.Generator) -> Round | None:
        """The next round, not yet evaluated; None if the likelihood seems zero everywhere."""
        if (not self.rounds or self.rounds[-1].stage == "prior") and (n := self._prior_draws()):
            z = rng.standard_normal((n, self.dim))
            return Round("prior", z, math.inf, 0.0, (Layer.prior(self.dim),))
        if not len(self.window.z):
            return None
        if self.window.rounds[-1].beta < 1:
            return self._tempered(rng)
        due = not self.searches or (not self.searched and self._since_search >= _BETWEEN_SEARCHES)
        found = self._searching(rng) if due else None
        return found if isinstance(found, Round) else self._final(found, rng)
