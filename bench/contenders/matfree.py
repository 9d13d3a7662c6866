"""matfree, compiled ahead of time, in float64, with all the vectors in one batch."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from matfree import decomp, funm, stochtrace

from bench.ladders import lanczos
from bench.tasks import MULTIPLY, TRACE

jax.config.update("jax_enable_x64", True)


def accepts(task):
    return task.quantity in (TRACE, MULTIPLY) and task.by_lanczos


def ladders(task):
    return [lanczos(task)]


def _padded_rows(A):
    """Values and column indices, as (entries of the longest row, n)."""
    counts = np.diff(A.indptr)
    stored = np.arange(counts.max()) < counts[:, None]
    values, columns = np.zeros(stored.shape), np.zeros(stored.shape, np.int32)
    values[stored], columns[stored] = A.data, A.indices
    return values.T, columns.T


def _sparse_product(x, A):
    return sum(v * x.at[c].get(mode="promise_in_bounds") for v, c in zip(*A, strict=True))


def _kernel(X, nu):
    half = jnp.square(X).sum(axis=1) / 2
    exponent = X @ X.T - half[:, None] - half
    if nu == np.inf:
        return jnp.exp(exponent)
    r = jnp.sqrt(jnp.maximum(-4 * nu * exponent, 0))
    return {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r * r / 3}[nu] * jnp.exp(-r)


def gemm(square):
    array = jax.device_put(square)
    return lambda: (array @ array).block_until_ready()


def prepare(task, steps, reorthogonalize, probes=None):
    n, is_kernel = task.A.shape[0], task.is_kernel
    product = _sparse_product if task.is_sparse else jnp.matmul
    if is_kernel:
        given = task.A.X / task.A.lengthscale
    else:
        given = _padded_rows(task.A) if task.is_sparse else task.A
    tridiagonal = decomp.tridiag_sym(steps, reortho="full" if reorthogonalize else "none")
    dense = funm.dense_funm_sym_eigh(partial(task.f, xp=jnp))

    def answer(A, B, seed):
        A = _kernel(A, task.A.nu) if is_kernel else A
        if task.quantity == MULTIPLY:
            apply = funm.funm_lanczos_sym(dense, tridiagonal)
            return jax.vmap(lambda b: apply(product, b, A), 1, 1)(B)
        sampler = stochtrace.sampler_signs(jnp.zeros(n), num=probes)
        integrand = funm.monte_carlo_funm_sym(dense, tridiagonal)
        return stochtrace.estimator_monte_carlo(integrand, sampler)(
            product, jax.random.key(seed), A
        )

    arrays = jax.device_put((given, task.B))
    compiled = jax.jit(answer).lower(*arrays, 0).compile()
    return lambda seed: compiled(*arrays, seed).block_until_ready()
