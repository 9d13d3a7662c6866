"""The one table of costs. They steer the work, and bear on no result's accuracy.

The unit is the time of one flop in a large matrix product on all threads. Choices rest on these
numbers and never on a clock, so that a seed repeats. `python -m bench.costs` measures each of them
beside its value here; within a factor of two is good enough.
"""

from funnystrom_core.pool import MEMORY_COST

# For one number.
MEMORY = MEMORY_COST  # moved to or from memory in a sweep
FRESH_MEMORY = 4 * MEMORY  # written to an array that is new, whose pages are yet to be cleared

# For one entry of A.
DENSE_READ = MEMORY // 2  # streamed through a product with few columns
DENSE_GATHER = 3 * MEMORY  # copied out among some columns
DENSE_SIGNS = 56  # in a product with sparse signs, whatever their number of columns
SPARSE_READ = 24  # with its index, in a product
SPARSE_COLUMN = 6  # for each column of that product
SPARSE_GATHER = 32 * MEMORY  # searched for among some columns
KERNEL_ENTRY = 56  # the exponential of a built-in covariance
KERNEL_COORDINATE = 2.5  # each coordinate of its distance
CALLABLE_ENTRY = 600  # the same two for a covariance written in NumPy
CALLABLE_COORDINATE = 4

# A black box is taken to cost as much as a matrix with this many entries a row. That is no
# measurement: a user who knows better sets `max_matvecs`.
BLACK_BOX_ROW = 2000

# For one entry of a sketch of n × k, as a constant and a multiple of k.
GAUSSIAN_SKETCH = 200, 5
SIGN_SKETCH = 100, 4
PIVOTED_SKETCH = 400, 2.2
SIGN_DRAW = 3000  # for one row of sparse signs
PIVOT_DRAW = 3  # for one row and one pivot, to keep the running sum that pivots are drawn from

# For a dense problem of order n, over n³.
SKETCH_CORE = 30  # the two eigenproblems and the factor at the end of a sketch by products
PIVOTED_CORE = 8  # the one eigenproblem at the end of a pivoted one
CHOLESKY = 0.45
INVERSE = 0.45  # the diagonal of the inverse, from the Cholesky factor
EIGENVALUES = 4
EIGENVECTORS = 9

# For a banded Cholesky factor.
BAND_ORDERING = 700  # for an entry or a row of A
BAND_ROW = 3e3
BAND_ENTRY = 12 * MEMORY
BAND_FLOP = 3
BAND_SOLVE = 2 * MEMORY  # for an entry of the band, and a column
BAND_INVERSE = 12  # for an entry, times the width

# For a sparse Cholesky factor.
SPARSE_ORDERING = 2e4  # for an entry or a row of A
SUPERLU = 8e3, 15  # for an entry of the factor, and for a flop
CHOLMOD = 2.5e3, 1.5
SUBSTITUTION = 200, 40  # for an entry of the factor, as a constant and for each column
INVERSION_FLOP = 3.5  # in selected inversion, for a flop of the factorisation
INVERSION_ROW = 7e4
VECCHIA_ENTRY = 1.5e4  # for an entry of a sparse approximate inverse

# For one probe's Gauss and Radau rules, as a constant and a multiple of the steps squared.
QUADRATURE = 5e4, 2200

# For the error of f(A)·b: a column's Python, and a multiple of its steps squared.
ACTION_COLUMN = 8e6
ACTION_LOOK = 2000
BLOCK_LOOK = 16  # the same for block Lanczos, over the cube of the order of its basis

# The Python around a piece of work.
STEP_OVERHEAD = 1e6
LOOK_OVERHEAD = 1.5e7  # at the error of a batch, with the revision of the plan
SIGN_OVERHEAD = 2e7
SKETCH_OVERHEAD = 3e7
FACTOR_OVERHEAD = 2e7
SPARSE_FACTOR_OVERHEAD = 1e8

# A user would not notice this much: about a fiftieth of a second.
UNNOTICED = 2e9
