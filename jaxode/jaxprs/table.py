"""What each primitive is. One that has no entry is opaque, and no analysis assumes anything of it."""

from enum import Enum, auto

import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jaxode.jaxprs.private import shape_of


class Nature(Enum):
    """How a primitive's result follows from its operands that are floats."""

    IDENTITY = auto()  # It returns them.
    REARRANGES = auto()  # It moves their elements, in a way that is known while tracing.
    INDEXES = auto()  # It moves or adds their elements, as its other operands say.
    LINEAR = auto()  # It is linear in all of them together.
    PRODUCT = auto()  # It is linear in each of two operands.
    SMOOTH = auto()  # It has all derivatives, inside its domain.
    KINK = auto()  # It is continuous, but its slope jumps.
    JUMP = auto()  # It is smooth but for jumps.
    STEP = auto()  # It is constant but for jumps.
    DISCRETE = auto()  # It takes no floats.
    CALL = auto()  # It holds other jaxprs: a function, branches or a loop.
    OPAQUE = auto()  # Nothing is known of it.


_NAMES = {
    Nature.IDENTITY: """
        copy stop_gradient name optimization_barrier pvary any_member
    """,
    Nature.REARRANGES: """
        broadcast_in_dim reshape squeeze transpose rev slice pad concatenate stack unstack split tile
    """,
    Nature.INDEXES: """
        select_n gather dynamic_slice dynamic_update_slice scatter scatter-add scatter-sub
    """,
    # A conversion is linear unless it is to an integer or a truth: see `name_of`.
    Nature.LINEAR: """
        add add_any sub neg convert_element_type real imag conj complex reduce_sum cumsum reduce_window_sum fft
        device_put sharding_constraint stage
    """,
    Nature.PRODUCT: """
        mul dot_general conv_general_dilated
    """,
    # Factorisations are smooth but for their choices of pivots and signs, which cancel where they are used.
    Nature.SMOOTH: """
        div pow integer_pow square one_minus_square sqrt rsqrt cbrt fma fmuladd polynomial
        exp exp2 expm1 exp2m1 log log2 log1p log2p1 logistic
        sin cos tan asin acos atan sinpi cospi tanpi asinpi acospi atanpi sinh cosh tanh asinh acosh atanh
        erf erfc erf_inv lgamma digamma polygamma zeta igamma igammac igamma_grad_a regularized_incomplete_beta
        reduce_prod cumprod cumlogsumexp scatter-mul symmetric_product
        cholesky cholesky_update lu qr eig eigh svd schur hessenberg tridiagonal householder_product ormqr
        triangular_solve tridiagonal_solve custom_linear_solve jaxode_solve
    """,
    Nature.KINK: """
        abs max min clamp reduce_max reduce_min cummax cummin scatter-max scatter-min
        reduce_window_max reduce_window_min bessel_i0e bessel_i1e
    """,
    # Sorting has only kinks in its keys, but what it sorts along with them jumps.
    Nature.JUMP: """
        rem atan2 atan2pi sort top_k approx_top_k bitcast_convert_type reduce_precision nextafter
        select_and_gather_add select_and_scatter_add
    """,
    # JAX has no primitives for the last three: see `name_of`, and `private.library_function`.
    Nature.STEP: """
        lt le gt ge lt_to le_to eq ne eq_to sign floor ceil round is_finite argmax argmin
        truncate searchsorted signbit
    """,
    Nature.DISCRETE: """
        and or xor not reduce_and reduce_or reduce_xor shift_left shift_right_arithmetic shift_right_logical
        clz population_count mulhi iota empty empty2 platform_index axis_index lu_pivots_to_permutation
        random_bits random_fold_in random_seed random_split random_wrap random_unwrap threefry2x32 rng_bit_generator
    """,
    Nature.CALL: """
        jit call closed_call remat remat2 custom_jvp_call custom_vjp_call call_hi_primitive cond while scan
    """,
    Nature.OPAQUE: """
        pure_callback io_callback ffi_call eval_jaxpr custom_lin reduce reduce_window select_and_scatter
        random_gamma rng_uniform get swap after_all create_token dce_sink
        all_gather all_to_all ragged_all_to_all pmax pmin psum psum_invariant ppermute
    """,
}
NATURES = {name: nature for nature, names in _NAMES.items() for name in names.split()}


def name_of(equation: JaxprEqn) -> str:
    """Return an equation's name in the table. A float is converted to a truth by "ne", to an integer by "truncate"."""
    name = equation.primitive.name
    if name == "scatter" and equation.params["update_jaxpr"] is not None:
        return "scatter-apply"  # It has no entry, since it may apply any function.
    if name != "convert_element_type":
        return name
    source, target = (shape_of(atom.aval).dtype for atom in (equation.invars[0], equation.outvars[0]))
    if not jnp.issubdtype(source, jnp.inexact) or jnp.issubdtype(target, jnp.inexact):
        return name
    return "ne" if target.kind == "b" else "truncate"


def nature_of(name: str) -> Nature:
    """Return the nature of the primitive with some name: OPAQUE if it has no entry."""
    return NATURES.get(name, Nature.OPAQUE)


def named(*natures: Nature) -> frozenset[str]:
    """Return the names of the primitives of some natures."""
    return frozenset(name for name, nature in NATURES.items() if nature in natures)


MOVING = named(Nature.IDENTITY, Nature.REARRANGES)  # The primitives that only move data, to places known in advance.
LINEAR = MOVING | named(Nature.INDEXES, Nature.LINEAR)  # All the primitives that are linear in their floats.
