"""An ordering of a sparse matrix, and what its Cholesky factor will cost."""

from functools import cached_property

from scipy.sparse import csr_array

from funnystrom._factors import cholmod
from funnystrom._factors.backend import Backend
from funnystrom._factors.graph import graph_of
from funnystrom._factors.superlu import SuperLU


class Analysis:
    """What is known of a factor before it is computed. It serves every S of the same pattern."""

    def __init__(self, library: Backend) -> None:
        self.library = library

    @property
    def backend(self) -> str:
        """The name of the library that will factorise: "cholmod" or "superlu"."""
        return self.library.name

    @property
    def entries(self) -> int:
        """The number of entries of L, with its diagonal."""
        return self.library.structure.entries

    @property
    def flops(self) -> float:
        """The sum of the squares of L's column counts. Selected inversion takes twice as many."""
        return self.library.structure.flops

    @cached_property
    def bytes(self) -> float:
        """The peak memory of `factorize`. It is infinite if the backend cannot do it."""
        return self.library.peak_bytes()

    @cached_property
    def inversion_bytes(self) -> float:
        """The peak memory of `factorize` and then any use of the factor, apart from blocks.

        It comes while L is copied into supernodes, or else when the inverse is stored beside them.
        """
        structure = self.library.structure
        beside = max(self.library.export_bytes(), 8 * structure.supernodes.size)
        return max(self.bytes, self.library.kept_bytes() + structure.triangle_bytes + beside)


def has_cholmod() -> bool:
    """Whether CHOLMOD will factorise, and not SuperLU."""
    return cholmod.library() is not None


def analyse(S: csr_array) -> Analysis:
    """Order S to reduce fill, and count the entries of its factor without forming their pattern."""
    graph = graph_of(S)
    module = cholmod.library()
    return Analysis(cholmod.Cholmod(graph, module) if module else SuperLU(graph))
