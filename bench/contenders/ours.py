"""funnystrom. By default it is given the tolerance; tuned, a looser one, a budget or a rank."""

import funnystrom as fn
from bench.ladders import geometric, lanczos, ranks
from bench.tasks import LOW_RANK, MULTIPLY, TRACE


def accepts(task):
    return True


def _sketches(task):
    choices = {}, {"method": "pivoted"}, {"method": "gaussian", "q": 2}
    choices = choices[:1] if task.is_kernel else choices
    return [[{"rank": rank} | choice for rank in ranks(task)] for choice in choices]


def ladders(task):
    if task.quantity == LOW_RANK:
        return _sketches(task)
    factors = (100, 30, 10, 3, 1, 0.3)
    if task.quantity != MULTIPLY:
        factors = (16, 11, 8, 5.6, 4, 2.8, 2, 1.4, 1, 0.5, 0.25)
    found = [[{"rtol": float(f"{factor * task.error:.3g}")} for factor in factors]]
    if task.quantity == MULTIPLY:  # the peers get fixed budgets too
        found.append([{"steps": plan["steps"]} for plan in lanczos(task, False)])
    if task.quantity == TRACE:
        found.append([{"rtol": 0, "max_matvecs": m} for m in geometric(24, 3000, 1.25)])
    if task.quantity == TRACE and task.source.spectrum == "flat":
        found.append(
            [{key: plan[key] for key in ("probes", "steps")} for plan in lanczos(task, False)]
        )
    return found + (_sketches(task) if task.by_low_rank else [])


def prepare(task, **settings):
    given, is_kernel, options = task.A, task.is_kernel, settings or {"rtol": task.error}
    B = task.B if task.quantity == MULTIPLY else None
    f = {("sqrt", 0): fn.sqrt, ("log", 1): fn.log1p}.get((task.function, task.shift), task.f)

    def run(seed):
        A = given.operator() if is_kernel else given
        if task.quantity == MULTIPLY:
            return fn.funm_multiply(A, f, B, **options)
        if task.function == "identity":
            return fn.nystrom(A, rng=seed, **options).trace()
        if task.quantity == LOW_RANK:
            return fn.funnystrom(A, f, rng=seed, **options).trace()
        if "rank" in options:
            return task.trace_from(fn.nystrom(A, rng=seed, **options).eigenvalues)
        if "probes" in options:
            return fn.funnystrompp(A, f, 0, rng=seed, **options).value
        if task.function == "log":
            return fn.logdet(A, shift=task.shift, rng=seed, **options).value
        if task.function == "ridge":
            return fn.effective_dimension(A, task.shift, rng=seed, **options).value
        return fn.trace(A, f, rng=seed, **options).value

    return run
