"""Ways to write one function in JAX. The first of each table is the plainest, which the reducer prefers."""

# 1 where a > b, else 0; for |a - b| < 100.
STEPS = {
    "where": "jnp.where({a} > {b}, 1.0, 0.0)",
    "cond": "jax.lax.cond({a} > {b}, lambda: 1.0, lambda: 0.0)",
    "cast": "jnp.asarray({a} >= {b}).astype(float)",
    "heaviside": "jnp.heaviside({a} - {b}, 0.5)",
    "sign": "(1 + jnp.sign({a} - {b})) / 2",
    "copysign": "(0.5 + jnp.copysign(0.5, {a} - {b}))",
    "quotient": "(1 + ({a} - {b}) / jnp.abs({a} - {b})) / 2",
    "ramp quotient": "(jnp.maximum({a} - {b}, 0.0) / ({a} - {b}))",
    "argmax": "jnp.argmax(jnp.array([{b}, {a}]))",
    "xor": "jnp.where(({a} > {b}) ^ ({a} > {b} + 100), 1.0, 0.0)",
    "floor": "(1 + jnp.floor(({a} - {b}) / 100))",
    "searchsorted": "jnp.searchsorted(jnp.array([{b}, {b} + 100]), {a})",
    "repeated knot": "jnp.interp({a} - {b}, jnp.array([-100.0, 0, 0, 100]), jnp.array([0.0, 0, 1, 1]))",
    "arctan2": "jnp.arctan2(0.0, {b} - {a}) / jnp.pi",
    "complex": "jnp.real(jnp.where({a} > {b}, 1 + 2j, 1j))",
    "steep tanh": "(1 + jnp.tanh(({a} - {b}) / 1e-9)) / 2",
}

# max(a - b, 0); for |a - b| < 100.
KINKS = {
    "maximum": "jnp.maximum({a} - {b}, 0.0)",
    "minimum": "({a} - jnp.minimum({a}, {b}))",
    "where": "jnp.where({a} > {b}, {a} - {b}, 0.0)",
    "relu": "jax.nn.relu({a} - {b})",
    "clip": "jnp.clip({a} - {b}, 0.0, 100.0)",
    "abs": "({a} - {b} + jnp.abs({a} - {b})) / 2",
    "hard_tanh": "50 * (1 + jax.nn.hard_tanh(({a} - {b}) / 50 - 1))",
    "reduction": "jnp.max(jnp.array([{a} - {b}, 0.0]))",
    "sort": "(jnp.sort(jnp.array([{a}, {b}]))[1] - {b})",
    "interp": "jnp.interp({a} - {b}, jnp.array([-100.0, 0, 100]), jnp.array([0.0, 0, 100]))",
    "heaviside": "({a} - {b}) * jnp.heaviside({a} - {b}, 0.5)",
}

# 1 where a < t < b, else 0.
WINDOWS = {
    "where": "jnp.where((t > {a}) & (t < {b}), 1.0, 0.0)",
    "xor": "jnp.where((t > {a}) ^ (t > {b}), 1.0, 0.0)",
    "product": "jnp.where((t - {a}) * ({b} - t) > 0, 1.0, 0.0)",
    "abs": "jnp.where(jnp.abs(2 * t - {a} - {b}) < {b} - {a}, 1.0, 0.0)",
    **{
        name: f"({STEPS[name].format(a='t', b='{a}')} - {STEPS[name].format(a='t', b='{b}')})"
        for name in STEPS
        if name not in ("where", "xor")
    },
}

# 1 for the first `width` of each `period`, counted from `at`.
TRAINS = {
    "mod": "jnp.where((t - {at}) % {period} < {width}, 1.0, 0.0)",
    "floor": "jnp.where(t - {at} - {period} * jnp.floor((t - {at}) / {period}) < {width}, 1.0, 0.0)",
    "two floors": "(jnp.floor((t - {at}) / {period}) - jnp.floor((t - {at} - {width}) / {period}))",
    "cosine": (
        "jnp.where(jnp.cos(jnp.pi * (2 * (t - {at}) - {width}) / {period}) "
        "> np.cos(np.pi * {width} / {period}), 1.0, 0.0)"
    ),
}

# exp(-a ** 2).
BELLS = {
    "exp": "jnp.exp(-{a} ** 2)",
    "power": "2.0 ** (-{a} * {a} / np.log(2))",
    "density": "jax.scipy.stats.norm.pdf({a}, scale=0.5**0.5) * np.pi**0.5",
    "complex phase": "jnp.real(jnp.exp(-{a} ** 2 + 0.3j)) / np.cos(0.3)",
    "complex square": "jnp.real(jnp.exp((1j * {a}) ** 2))",
}

# min(a, 1); for a > -1.
SATURATIONS = {
    "minimum": "jnp.minimum({a}, 1.0)",
    "clip": "jnp.clip({a}, -1.0, 1.0)",
    "hard_tanh": "jax.nn.hard_tanh({a})",
    "where": "jnp.where({a} > 1, 1.0, {a})",
}

# The square root of a.
ROOTS = {
    "sqrt": "jnp.sqrt({a})",
    "power": "{a} ** 0.5",
    "clamped": "jnp.sqrt(jnp.maximum({a}, 0.0))",
    "abs": "jnp.abs({a}) ** 0.5",
    "norm": "jnp.linalg.norm(jnp.array([0.6, 0.8]) * {a}) ** 0.5",
}


def spelled(table, only=None, **operands):
    """Return the entries of a table, or those named in `only`, with their operands filled in."""
    return {name: table[name].format(**operands) for name in only or table}
