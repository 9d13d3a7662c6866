"""The public cap on threads."""

from contextlib import AbstractContextManager

from funnystrom._support import checks
from funnystrom_core.threads import capped


def threads(n: int) -> AbstractContextManager[None]:
    """Cap all threads, those of BLAS included, for the length of a ``with`` block.

    The cap holds for the whole process, as BLAS limits do. Without it, calls honour
    threadpoolctl's limits, ``OMP_NUM_THREADS``, the CPU affinity and the CPU quota.

    Parameters
    ----------
    n : int
        The most threads to use.

    Examples
    --------
    >>> with fn.threads(1):
    ...     fn.nystrom(np.ones((4, 4)), 2).rank
    1
    """
    return capped(checks.integer("n", n, 1))
