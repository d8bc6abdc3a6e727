"""Systems with resets or angles. Tests share them so that each is compiled once."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import lcjax

GRAVITY = 0.33


@functools.cache
def izhikevich():
    def field(t, y, p):
        v, u = y
        return jnp.array([0.04 * v**2 + 5 * v + 140 - u + p["I"], p["a"] * (p["b"] * v - u)])

    spike = lcjax.Reset(
        lambda t, y, p: jnp.array([p["c"], y[1] + p["d"]]), when=lambda t, y, p: y[0] - p["peak"]
    )
    parameters = {"a": 0.02, "b": 0.2, "c": -65.0, "d": 8.0, "I": 10.0, "peak": 30.0}
    return lcjax.ode(field, [-65.0, -13.0], parameters, resets=[spike], state_names=["v", "u"])


def izhikevich_by_scipy(model, y0, spikes):
    """The times of so many spikes from `y0`, and u just after each."""
    p = {name: float(value) for name, value in model.parameters.items()}

    def field(t, y):
        return 0.04 * y[0] ** 2 + 5 * y[0] + 140 - y[1] + p["I"], p["a"] * (p["b"] * y[0] - y[1])

    def peak(t, y):
        return y[0] - p["peak"]

    peak.terminal = True
    t, y, found = 0.0, np.asarray(y0), []
    for _ in range(spikes):
        run = solve_ivp(field, (t, t + 1e4), y, "DOP853", events=peak, rtol=1e-11, atol=1e-11)
        t, y = run.t[-1], (p["c"], run.y[1, -1] + p["d"])
        found.append((t, y[1]))
    return np.transpose(found)


@functools.cache
def bolus():
    """One compartment, with a dose each day at the time `at`."""
    dose = lcjax.Reset(lambda t, y, p: y + p["dose"], at="at")
    parameters = {"k": 0.1, "dose": 2.0, "at": 8.0, "day": 24.0}
    return lcjax.ode(lambda t, y, p: -p["k"] * y, 0.0, parameters, period="day", resets=[dose])


def bolus_level(p, t):
    """Its closed form, away from the dose."""
    since = (t - p["at"]) % p["day"]
    return p["dose"] * jnp.exp(-p["k"] * since) / (1 - jnp.exp(-p["k"] * p["day"]))


@functools.cache
def ball():
    """A ball on a table at the height A sin t, which keeps the share e of its speed."""

    def impact(t, y, p):
        table = p["A"] * jnp.cos(t)
        return jnp.array([y[0], table - p["e"] * (y[1] - table)])

    hit = lcjax.Reset(impact, when=lambda t, y, p: p["A"] * jnp.sin(t) - y[0])
    return lcjax.ode(
        lambda t, y, p: jnp.array([y[1], -GRAVITY]),
        [0.2, 1.0],
        {"A": 0.4, "e": 0.5},
        period=2 * np.pi,
        resets=[hit],
    )


def ball_closed_form(A, e):
    """The state at time zero and the multipliers, for one bounce in each period."""
    speed = np.pi * GRAVITY
    phase = jnp.arccos(speed * (1 - e) / (1 + e) / A)
    flight = 2 * np.pi - phase
    y0 = A * jnp.sin(phase) + speed * flight - GRAVITY * flight**2 / 2, speed - GRAVITY * flight
    trace = 1 + e**2 - (1 + e) ** 2 * A * jnp.sin(phase) / GRAVITY
    root = jnp.sqrt(trace**2 - 4 * e**2 + 0j)
    return jnp.array(y0), jnp.array([trace + root, trace - root]) / 2


@functools.cache
def theta_neuron(angles=("theta",)):
    def field(t, y, p):
        return p["way"] * (1 - jnp.cos(y) + (1 + jnp.cos(y)) * p["I"])

    return lcjax.ode(field, 0.3, {"I": 0.25, "way": 1.0}, state_names=["theta"], angles=angles)


@functools.cache
def forced_phase(angles=("phi",)):
    def field(t, y, p):
        return p["w"] - jnp.sin(y) + 0.8 * jnp.sin(t) + p["second"] * jnp.sin(2 * y)

    parameters = {"w": 1.4, "second": 0.0}
    return lcjax.ode(field, 0.0, parameters, period=2 * np.pi, state_names=["phi"], angles=angles)
