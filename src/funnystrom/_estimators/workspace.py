"""What has been built for the plans so far, so that a revised plan builds only what is new."""

from collections.abc import Callable

from funnystrom._estimators.eigen import Eigendecomposition
from funnystrom._estimators.plan import Growth, Plan
from funnystrom._preconditioners import Cholesky, Preconditioner, System
from funnystrom._sketches import Decay, LowRankPart, Sketcher
from funnystrom_core.arrays import Array


class Workspace:
    """A sketch, a preconditioner and an eigendecomposition of one system, each made on demand."""

    def __init__(self, system: System) -> None:
        self.given = system
        self.system = system
        """The given one, as the plan has it widened and compressed."""
        self._exact = system
        self._options: dict[str, int] = {}
        self.sketch: Sketcher | None = None
        self.low_rank: LowRankPart | None = None
        self._growth: tuple[Growth, ...] = ()
        self._preconditioner: Preconditioner | None = None
        self._eigen: Eigendecomposition | None = None

    @property
    def decay(self) -> Decay | None:
        return self.low_rank.decay if self.low_rank else None

    def prepare(self, plan: Plan, bound: Callable[[Array], float] | None = None) -> None:
        """Widen the system and grow the sketch as the plan says.

        `bound` gives the error that a stage's target is for, from the diagonal of A − Â.
        """
        system = self.given.wide if plan.widened else self.given
        if system is not self._exact or plan.growth[: len(self._growth)] != self._growth:
            self._exact = system
            self.sketch = self.low_rank = None
            self._growth = ()
            self._drop_inexact()
        if plan.options != self._options:
            self._options = plan.options
            self._drop_inexact()
        self.system = system.compressed(plan.compression)
        P = self._preconditioner
        if P and not P.exact and P.system is not self.system:
            self._preconditioner = P.on(self.system)
        for stage in plan.growth[len(self._growth) :]:
            self._grow(plan, stage, bound)
        if self.sketch and not self.low_rank:
            self.low_rank = self.sketch.look()

    def _grow(self, plan: Plan, stage: Growth, bound: Callable[[Array], float] | None) -> None:
        self.low_rank = None
        self._drop_inexact()
        sketch = self.sketch = self.sketch or plan.sketch(self._exact.balanced.B, plan.seed, plan.q)
        reached = self._growth[-1].rank if self._growth and not sketch.by_columns else sketch.size
        target = stage.target
        excess = (lambda diagonal: bound(diagonal) / target) if bound and target else None
        try:
            sketch.grow(min(stage.rank - reached, self.system.n - sketch.size), excess)
        except BaseException:  # such as Ctrl-C, after which a `Factorization` is asked again
            self.sketch, self._growth = None, ()
            raise
        self._growth += (stage,)

    def _drop_inexact(self) -> None:
        if not (self._preconditioner and self._preconditioner.exact):
            self._preconditioner = None

    def preconditioner(self, kind: type[Preconditioner]) -> Preconditioner:
        if type(self._preconditioner) is not kind:
            self._preconditioner = None  # so that two factors never take memory together
            self._preconditioner = kind(self.system, self.low_rank, **self._options)
        assert self._preconditioner is not None
        return self._preconditioner

    def planned(self, plan: Plan) -> Preconditioner | None:
        """The plan's preconditioner, if it has one."""
        return self.preconditioner(plan.preconditioner) if plan.preconditioner else None

    def cholesky(self, plan: Plan) -> Cholesky | None:
        """The factor of a direct plan, or None if that is by eigenvalues."""
        if plan.direct is None or not issubclass(plan.direct, Cholesky):
            return None
        factor = self.preconditioner(plan.direct)
        assert isinstance(factor, Cholesky)
        return factor

    def eigendecomposition(self, vectors: bool) -> Eigendecomposition:
        if self._eigen is None or (vectors and self._eigen.vectors is None):
            self._eigen = Eigendecomposition(self.given, vectors)
        return self._eigen
