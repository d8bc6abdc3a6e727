"""Helpers for code that runs both in compiled samplers and, with no compiling, on the host."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln

from lcjax.arrays import tracing
from lcjax.custom_types import Key, Real
from lcjax.errors import InputError, plain


def log_gamma(x: Real) -> Real:
    return jax.lax.lgamma(jnp.asarray(x, float)) if tracing() else gammaln(x)


def key_data(key: Any) -> np.ndarray:
    """The bits of a JAX random key of either style, or of the key that a whole number seeds."""
    if isinstance(plain(key), numbers.Integral):
        key = jax.random.key(int(key))
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if getattr(key, "shape", None) != (2,) or key.dtype != np.uint32:
        raise InputError("The key must be one JAX random key, such as jax.random.key(0).")
    return np.asarray(key)


def generator(key: Key) -> np.random.Generator:
    """A NumPy generator seeded by `key`, for draws too few to be worth compiling."""
    return np.random.default_rng(key_data(key))
