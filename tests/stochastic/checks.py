"""Seeded ensembles, and how a sample is held against an exact value."""

import jax
import numpy as np


def keys(count, seed=0):
    return jax.random.split(jax.random.key(seed), count)


def ensemble(member, count, seed=0):
    """Call `member(key)` for so many keys, as one batch."""
    return jax.jit(jax.vmap(member))(keys(count, seed))


def assert_mean(samples, expected, bias=0.0):
    """The mean along the first axis is within four standard errors, and a stated bias of the method."""
    samples = np.asarray(samples, float)
    mean = samples.mean(axis=0)
    error = samples.std(axis=0) / np.sqrt(len(samples))
    assert np.all(np.abs(mean - expected) <= 4 * error + bias + 1e-12), f"{mean} +- {error} is not {expected}"


def assert_variance(samples, expected, bias=0.0):
    assert_mean((samples - np.mean(np.asarray(samples, float), axis=0)) ** 2, expected, bias)


def nothing(t, y, args):
    """A drift of zero."""
    return jax.tree.map(lambda x: 0 * x, y)


def unit(t, y, args, dw):
    """The additive noise dW."""
    return dw


def proportional(t, y, sigma, dw):
    """The noise sigma y dW of geometric Brownian motion."""
    return sigma * y * dw
