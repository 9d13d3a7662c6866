"""GPyTorch's linear_operator, in float64 and without gradients. It has no sparse operator.

A kernel is formed once, which is faster than evaluating it lazily for every product.
"""

from contextlib import ExitStack

import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from linear_operator import settings, to_linear_operator

from bench.ladders import geometric, ranks
from bench.tasks import PATH, TRACE

torch.set_grad_enabled(False)
torch.set_default_dtype(torch.float64)


def _has_estimator(task):
    return task.quantity == TRACE and task.function != "sqrt"


def _by_pivots(task):
    return task.by_low_rank and task.quantity != PATH


def accepts(task):
    return (_by_pivots(task) or _has_estimator(task)) and not (task.is_sparse or task.is_tight)


def ladders(task):
    pivoted = [[{"rank": rank} for rank in ranks(task)]] if _by_pivots(task) else []
    if not _has_estimator(task):
        return pivoted
    # Preconditioner ranks and steps. The search drops a ladder once it costs more than the best.
    plans = [(0, 8)] if task.source.spectrum == "flat" else [(200, 12), (100, 5), (400, 8)]
    if not task.has_spectrum:  # too large for more than one ladder
        plans = [(300, 16)]
    return [
        [{"rank": rank, "steps": steps, "probes": probes} for probes in geometric(4, 512, 1.4)]
        for rank, steps in plans
    ] + pivoted


def _low_rank(task, A, rank):
    L = A.pivoted_cholesky(rank, error_tol=0.0)
    if task.quantity == TRACE:
        return task.trace_from(torch.linalg.eigvalsh(L.T @ L).numpy())
    values, vectors = torch.linalg.eigh(L.T @ L)
    _eigenvectors = L @ (vectors / values.sqrt())
    return task.trace_from(values.numpy())


def prepare(task, rank=None, steps=None, probes=None):
    n, given = task.A.shape[0], task.A
    pivoted = not _has_estimator(task) or (rank and not probes)

    def matrix():
        if not task.is_kernel:
            return torch.from_numpy(given)
        if given.nu < torch.inf:
            return _lazy_kernel(given).to_dense()
        X = torch.from_numpy(given.X / given.lengthscale)
        half, ones = -0.5 * X.square().sum(1), torch.ones(n)
        return (torch.column_stack([X, half, ones]) @ torch.column_stack([X, ones, half]).T).exp_()

    def run(seed):
        torch.manual_seed(seed)
        A = _lazy_kernel(given) if pivoted and task.is_kernel else to_linear_operator(matrix())
        if pivoted:
            return _low_rank(task, A, rank or settings.max_root_decomposition_size.value())
        A = A.add_jitter(task.shift) if task.shift else A
        with ExitStack() as stack:
            if probes:
                stack.enter_context(settings.max_preconditioner_size(rank))
                stack.enter_context(settings.preconditioner_tolerance(0.0))
                stack.enter_context(settings.num_trace_samples(probes))
                stack.enter_context(settings.max_lanczos_quadrature_iterations(steps))
                stack.enter_context(settings.max_cg_iterations(steps + 1))
                stack.enter_context(settings.cg_tolerance(1e-3))
            if task.function == "log":
                return A.logdet().item()
            signs = 2.0 * torch.randint(2, (n, settings.num_trace_samples.value())) - 1
            return n - task.shift * A.inv_quad(signs).item() / signs.shape[1]

    return run


def _lazy_kernel(points):
    """Pivoted Cholesky reads only the rows that it picks."""
    kernel = RBFKernel() if points.nu == torch.inf else MaternKernel(points.nu)
    return kernel.initialize(lengthscale=points.lengthscale)(torch.from_numpy(points.X))


def gemm(square):
    tensor = torch.from_numpy(square)
    return lambda: tensor @ tensor
