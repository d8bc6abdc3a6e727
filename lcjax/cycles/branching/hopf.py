"""A Hopf point: whether it is subcritical, and a guess at the small cycles that are born there.

The cubic coefficient of the normal form comes from the harmonics of the field round a small circle
(Kuznetsov, Elements of Applied Bifurcation Theory, 2004, section 5.4), which needs no third
derivatives.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lcjax.cycles.branching.starts import SPREAD, Orbit, guessed, holding
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.methods import Method
from lcjax.flow import field
from lcjax.models.model import Model, theta_of
from lcjax.periodic.conserved.quantities import Conserved

_TURN = np.exp(2j * np.pi * np.arange(8) / 8)[:, None]
# Radii of the circle, relative to the states. Two in a row must agree to the share that follows.
_RADII, _AGREE = 4e-3 / 2 ** np.arange(7), 0.2
# A cubic coefficient whose real part is below this share of the frequency is rounding.
_NEGLIGIBLE = 1e-6
_NEWTON_STEPS = 3
# The first cycle is at most this large. Its growth in a period is this far from its equilibrium's.
_FIRST_RADIUS, _FIRST_GROWTH = 1e-2, 1e-3
_SAMPLES = 400


class Hopf(NamedTuple):
    """An equilibrium, whose mode's amplitude follows z' = cubic |z|^2 z, if that can be told."""

    state: np.ndarray
    frequency: float
    mode: np.ndarray
    cubic: complex | None
    # Whether a symmetry gives other modes the same eigenvalue. Several kinds of cycle are then
    # born, and `cubic` holds for one mixture of the modes.
    multiple: bool

    @property
    def subcritical(self) -> bool | None:
        return None if self.cubic is None or self.multiple else bool(self.cubic.real > 0)


def _sampled(conserved: Conserved, theta: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, ...]:
    """The rates and then the conserved quantities at each state, and their first Jacobian."""
    equations, times = conserved.equations, np.zeros(len(states))
    rates = field.rates(equations, theta, times, states.T).T
    jacobian = field.jacobians(equations, theta, times[:1], states[:1].T)[..., 0]
    normals = conserved.normals(states[0], theta)
    return np.hstack([rates, conserved(states, theta)]), np.vstack([jacobian, normals])


def _least_squares(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    sizes = np.abs(matrix).max(axis=1).clip(min=np.finfo(float).tiny)
    return np.linalg.lstsq(matrix / sizes[:, None], right / sizes)[0]


def hopf_near(
    model: Model, conserved: Conserved, theta: np.ndarray, state: np.ndarray, period: float
) -> Hopf | None:
    """The Hopf point of about this `period` near `state`. None if the field is not finite there."""
    size = len(state)
    scale = np.maximum(np.abs(state), np.abs(np.asarray(model.initial_vector)))
    scale = np.where(scale > np.finfo(float).eps * scale.max(), scale, scale.max() or 1.0)
    rows = np.append(scale, np.ones(conserved.count))

    def sampled(moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At the state, and then moved by each row. Everything is relative to the scale."""
        states = state + scale * np.vstack([0 * state, moves])
        values, jacobian = _sampled(conserved, theta, states)
        return values / rows, jacobian * scale / rows[:, None]

    for _ in range(_NEWTON_STEPS):
        values, jacobian = sampled(np.zeros((len(_TURN), size)))
        if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
            return None
        state = state - scale * _least_squares(jacobian, values[0] * (np.arange(len(rows)) < size))
    linear = jacobian[:size]
    roots, vectors = np.linalg.eig(linear)
    critical = np.argmin(np.abs(roots - 2j * np.pi / period))
    frequency = roots[critical].imag
    mode = vectors[:, critical] / np.abs(vectors[:, critical]).max()
    if frequency <= 0:
        return None
    multiple = bool((np.abs(roots - roots[critical]) < _NEGLIGIBLE * frequency).sum() > 1)
    left = np.linalg.svd(linear - roots[critical] * np.eye(size))[0][:, -1].conj()

    def harmonics(moves: np.ndarray) -> np.ndarray:
        values = sampled(moves)[0]
        return np.fft.fft(values[1:] - values[0] - moves @ jacobian.T, axis=0) / len(moves)

    def cubic(radius: float) -> complex:
        first = 2 * (radius * mode * _TURN).real
        if not np.isfinite(quadratic := harmonics(first)).all():
            return complex(np.nan)
        mean = -_least_squares(jacobian, quadratic[0].real)
        second = _least_squares(2j * frequency * np.eye(size) - linear, quadratic[2, :size])
        resonant = harmonics(first + mean + 2 * (second * _TURN**2).real)[1, :size]
        return complex(left @ resonant / (left @ mode) / radius**3)

    coarse = cubic(_RADII[0])
    for radius in _RADII[1:]:
        fine = cubic(radius)
        if abs(fine.real - coarse.real) < _AGREE * abs(fine.real) - _NEGLIGIBLE * frequency:
            return Hopf(state, frequency, scale * mode, fine, multiple)
        coarse = fine
    return Hopf(state, frequency, scale * mode, None, multiple)


def small_cycles(
    model: Model, method: Method, state: np.ndarray, period: float
) -> Iterator[tuple[Cycle, np.ndarray]]:
    """Ever smaller guesses at a cycle round the Hopf point, with tangents that keep their size."""
    theta = theta_of(model.values)
    if (hopf := hopf_near(model, Conserved(model.equations, 0), theta, state, period)) is None:
        return
    radius, period = _FIRST_RADIUS, 2 * np.pi / hopf.frequency
    if hopf.cubic is not None:
        radius = min(radius, np.sqrt(_FIRST_GROWTH / (abs(hopf.cubic.real) * period)))
    times = np.linspace(0, period, _SAMPLES)
    circle = 2 * (hopf.mode * np.exp(1j * hopf.frequency * times)[:, None]).real
    for share in (1, 0.3, 0.1):
        orbit = Orbit(times, hopf.state + share * radius * circle)
        yield holding(*guessed(model, method, orbit), SPREAD)
