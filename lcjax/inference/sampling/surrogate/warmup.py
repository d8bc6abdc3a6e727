"""What the warm-up learns, from all chains together, and when it has learnt enough."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lcjax.inference import diagnostics
from lcjax.inference.posterior.unknowns import Space
from lcjax.inference.sampling.surrogate.edge import edge_of
from lcjax.inference.sampling.surrogate.expansion import Anchors, Basis, Frame, expand
from lcjax.inference.sampling.surrogate.kernel import (
    FEWEST_TRAJECTORIES,
    MOST_TRAJECTORIES,
    Proposal,
    Tuning,
)

#: Proposals of all chains between one fit of the expansion and the next.
ROUND = 8
#: The fewest rounds. A plain function needs more: no Laplace approximation gives it its scales.
FEWEST_ROUNDS, FEWEST_PLAIN_ROUNDS = 4, 30
#: The warm-up ends once this share of far proposals is accepted. Each round asks for a little less.
GOOD_ACCEPTANCE, CONCESSION = 0.85, 0.015
#: How many of the latest far proposals that is judged on.
JUDGED = 16
#: The limits of the share of local proposals, which rises as far ones are rejected.
LOCAL_SHARE = 0.03, 0.7
FIRST_STEP, LONGEST_STEP = 0.5, 1.5
ADAPTATION_RATE = 0.4
#: The mass matrix is estimated from the later half of the trajectories, up to this many.
MOST_VISITS = 1024
#: The weight of the previous mass matrix in the next.
PREVIOUS_WEIGHT = 0.05
#: So many leapfrog steps take a quarter of the time of the solves, if the orbits hold as many
#: numbers as the expansion has samples and features.
LEAPFROGS_AFFORDED = 20
#: A quarter turn takes a normal density from any draw to an independent one.
QUARTER_TURN = math.pi / 2


class Learnt(NamedTuple):
    """All arrays, so that a checkpoint holds it and the `Tuning` can be made again from it."""

    anchors: Anchors
    visited: np.ndarray  # as in `Proposal`
    rates: np.ndarray  # of acceptance of the far proposals
    tried: np.ndarray  # every position that the warm-up solved for
    solved: np.ndarray  # which of those had a cycle
    factor: np.ndarray
    step_size: np.ndarray
    duration: np.ndarray
    kernel: np.ndarray  # from which the next fit searches
    rounds: np.ndarray  # since the warm-up last began
    warmup: np.ndarray  # the iteration at which it ended, or -1 while it goes on

    @property
    def adapting(self) -> bool:
        return bool(self.warmup < 0)

    @property
    def acceptance(self) -> float:
        return float(self.rates[-JUDGED:].mean()) if self.rates.size else GOOD_ACCEPTANCE

    def as_arrays(self) -> dict[str, np.ndarray]:
        return self.anchors._asdict() | dict(zip(self._fields[1:], self[1:], strict=True))

    @staticmethod
    def from_arrays(arrays: Mapping[str, np.ndarray]) -> "Learnt":
        anchors = Anchors(*(arrays[name] for name in Anchors._fields))
        return Learnt(anchors, *(arrays[name] for name in Learnt._fields[1:]))


def first_learnt(anchors: Anchors, covariance: np.ndarray) -> Learnt:
    """`covariance` is the posterior's in free coordinates, as far as that is known."""
    visited, factor = np.zeros((0, 2, len(covariance))), np.linalg.cholesky(covariance)
    numbers = FIRST_STEP, QUARTER_TURN, Basis(), 0, -1
    tried = anchors.positions.reshape(-1, len(covariance))
    solved = np.ones(len(tried), bool)
    return Learnt(anchors, visited, np.zeros(0), tried, solved, factor, *map(np.array, numbers))


def tuning_of(learnt: Learnt, space: Space, frame: Frame | None) -> tuple[Tuning, np.ndarray]:
    """How to propose, and the kernel that the expansion chose."""
    expansion = edge = None
    kernel = Basis(int(learnt.kernel[0]), float(learnt.kernel[1]))
    if frame is not None:
        anchors = _kept(learnt.anchors, frame.capacity)
        best = anchors.positions[anchors.logdensities.argmax()]
        typical = learnt.visited[:, 0] if len(learnt.visited) else space.to_free(best)[None]
        factor = space.from_free(np.median(typical, axis=0))[1][:, None] * learnt.factor
        expansion, kernel = expand(frame, anchors, _plausible(anchors), factor @ factor.T, kernel)
        edge = edge_of(learnt.tried, learnt.solved, frame.shaping, factor @ factor.T)
    tuning = Tuning(
        expansion,
        learnt.factor,
        learnt.step_size,
        learnt.duration,
        local_share=np.array(np.clip(GOOD_ACCEPTANCE - learnt.acceptance, *LOCAL_SHARE)),
        trajectories=np.array(_trajectories(learnt, frame)),
        adaptation_rate=np.array(ADAPTATION_RATE * learnt.adapting),
        edge=edge,
    )
    return tuning, np.array(kernel)


def _trajectories(learnt: Learnt, frame: Frame | None) -> int:
    """As many as are cheap beside the solves. The warm-up runs more, since it learns from them.

    An unknown that the data do not identify bends the posterior, and a few trajectories then end
    near where they began. The solves would be spent on draws that repeat one another.
    """
    fewest = FEWEST_TRAJECTORIES * (2 if learnt.adapting else 1)
    if frame is None:
        return fewest
    weights = sum(frame.lengths) + len(frame.lengths) * frame.capacity * (len(frame.shaping) + 1)
    leapfrogs = LEAPFROGS_AFFORDED * frame.orbit_size / weights
    return int(np.clip(leapfrogs * learnt.step_size / learnt.duration, fewest, MOST_TRAJECTORIES))


def _plausible(anchors: Anchors) -> np.ndarray:
    margin = diagnostics.far_below(anchors.positions.shape[1])
    return anchors.logdensities > anchors.logdensities.max() - margin


def _kept(anchors: Anchors, capacity: int) -> Anchors:
    """The best and the latest round's, and of the rest the plausible ones that lie furthest apart.

    Those are in the tails, where a chain sticks if the expansion is wrong. An implausible one still
    shows the expansion that it should not propose there.
    """
    count, plausible = len(anchors.positions), _plausible(anchors)
    if count <= capacity:
        return anchors
    spreads = anchors.positions[plausible].std(axis=0)
    places = anchors.positions / np.where(spreads > 0, spreads, np.inf)
    gaps = np.linalg.norm(places[:, None] - places, axis=-1) + np.diag(np.full(count, np.inf))
    needed = np.arange(count) >= count - min(ROUND, capacity - 1)
    needed[anchors.logdensities.argmax()] = True
    kept = np.ones(count, bool)
    for _ in range(count - capacity):
        worth = np.where(plausible, gaps[:, kept].min(axis=1), -1.0)
        kept[np.where(kept & ~needed, worth, np.inf).argmin()] = False
    return anchors.rows(kept)


def after_round(
    learnt: Learnt,
    frame: Frame | None,
    proposals: Sequence[Proposal],
    rates: np.ndarray,
    errors: np.ndarray,
    solved: Sequence[Anchors],
) -> Learnt:
    """Learn from one round's proposals, their rates of acceptance and errors, and new anchors."""
    anchors = learnt.anchors
    for each in solved:
        assert frame is not None
        anchors = anchors.joined(frame.projected(each))
    if frame is not None:
        tried, known = np.array([each.position for each in proposals]), np.isfinite(errors)
        moved = np.array([each.moved for each in proposals])
        learnt = learnt._replace(
            tried=np.vstack([learnt.tried, tried[moved]]),
            solved=np.append(learnt.solved, known[moved]),
        )
    fresh = np.concatenate([each.visited for each in proposals])
    fresh = fresh[np.isfinite(fresh).all(axis=(1, 2))]
    fresh = fresh[-MOST_VISITS // 2 :]
    older = min(len(learnt.visited) - len(fresh) // 2, MOST_VISITS - len(fresh))
    visited = np.concatenate([learnt.visited[len(learnt.visited) - max(older, 0) :], fresh])
    factor = _mass_factor(visited, learnt.factor)
    widest = (visited[:, 0].std(axis=0) / np.linalg.norm(factor, axis=1)).max()
    step_size = np.exp(np.mean([np.log(each.step_size) for each in proposals]))
    far = np.array([not each.local for each in proposals])
    return learnt._replace(
        anchors=anchors if frame is None else _kept(anchors, frame.capacity),
        visited=visited,
        rates=np.append(learnt.rates, rates[far])[-JUDGED:],
        factor=factor,
        step_size=np.array(min(step_size, LONGEST_STEP)),
        duration=np.array(QUARTER_TURN * max(widest, 1.0)),
        rounds=np.array(learnt.rounds + 1),
    )


def _mass_factor(visited: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """A root of the geometric mean of the draws' covariance and the gradients' inverse one.

    For a normal density that is its covariance from very few draws, however they are spread.
    """
    centred = visited - visited.mean(axis=0)
    draws, gradients = np.linalg.solve(previous, centred[:, 0].T), (centred[:, 1] @ previous).T
    regular = math.sqrt(PREVIOUS_WEIGHT * len(visited)) * np.eye(len(previous))
    # Roots, and not the covariances, so that scales which are far out do not defeat rounding.
    wide, steep = (np.linalg.qr(np.hstack([x, regular]).T).R for x in (draws, gradients))
    axes, products, _ = np.linalg.svd(wide @ steep.T)
    return previous @ wide.T @ axes / np.sqrt(products)


def has_learnt_enough(learnt: Learnt, plain: bool, logdensities: np.ndarray) -> bool:
    """`logdensities` are those of the chains so far, of shape (chains, iterations)."""
    if learnt.rounds < (FEWEST_PLAIN_ROUNDS if plain else FEWEST_ROUNDS):
        return False
    arrived = diagnostics.arrival(logdensities, len(learnt.factor))
    wanted = GOOD_ACCEPTANCE - CONCESSION * learnt.rounds
    return bool(learnt.acceptance >= wanted and arrived <= 2 * logdensities.shape[1] / 3)
