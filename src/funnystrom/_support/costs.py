"""The one table of costs. They steer the work, and bear on no result's accuracy.

The unit is the time of one flop in a large matrix product on all threads. Choices rest on these
numbers and never on a clock, so that a seed repeats. `python -m bench.costs` measures each of them
beside its value here; within a factor of two is good enough.
"""

from funnystrom_core.pool import MEMORY_COST

# For one number.
MEMORY = MEMORY_COST  # moved to or from memory in a sweep
FRESH_MEMORY = 2 * MEMORY  # written to an array that is new, whose pages are yet to be cleared

# For one entry of A.
DENSE_READ = MEMORY  # streamed through a product with few columns
DENSE_GATHER = 12 * MEMORY  # copied out among some columns
DENSE_SIGNS = 160  # in a product with sparse signs, whatever their number of columns
SPARSE_READ = 64  # with its index, in a product
SPARSE_COLUMN = 6  # for each column of that product
SPARSE_GATHER = 2 * MEMORY  # searched for among some columns
WALK_ENTRY = 250  # on a walk that gives the traces of its powers
FILE_READ = 1000  # read from HDF5, Zarr or Parquet, and decoded
REMOTE_ENTRY = 2000  # sent from a Dask worker
KERNEL_ENTRY = 64  # the exponential of a built-in covariance
KERNEL_COORDINATE = 2.5  # each coordinate of its distance
CALLABLE_ENTRY = 900  # the same two for a covariance written in NumPy
CALLABLE_COORDINATE = 4

# A black box is taken to cost as much as a matrix with this many entries a row. That is no
# measurement: a user who knows better sets `max_matvecs`.
BLACK_BOX_ROW = 2000

# For one entry of a sketch of n × k, as a constant and a multiple of k.
GAUSSIAN_SKETCH = 400, 4
SIGN_SKETCH = 300, 3
PIVOTED_SKETCH = 400, 2.2
SIGN_DRAW = 3000  # for one row of sparse signs
PIVOT_DRAW = 10  # for one row and one pivot, to keep the running sum that pivots are drawn from

# For a dense problem of order n, over n³.
SKETCH_CORE = 60  # the two eigenproblems and the factor at the end of a sketch by products
PIVOTED_CORE = 10  # the one eigenproblem at the end of a pivoted one
CHOLESKY = 0.45
INVERSE = 0.5  # the diagonal of the inverse, from the Cholesky factor
EIGENVALUES = 5
EIGENVECTORS = 11

# For a banded Cholesky factor.
BAND_ORDERING = 1000  # for an entry or a row of A
BAND_ROW = 5e3
BAND_ENTRY = 800
BAND_FLOP = 1.5
BAND_SOLVE = 100  # for an entry of the band, and a column
BAND_INVERSE = 20  # for an entry, times the width

# For a sparse Cholesky factor.
SPARSE_ORDERING = 1.5e4  # for an entry or a row of A
SUPERLU = 1e4, 20  # for an entry of the factor, and for a flop
CHOLMOD = 5e3, 1.5
SUBSTITUTION = 100, 100  # for an entry of the factor, as a constant and for each column
INVERSION_FLOP = 6  # in selected inversion, for a flop of the factorisation
INVERSION_ROW = 9e4
VECCHIA_ENTRY = 1.2e4  # for an entry of a sparse approximate inverse

# For a compressed kernel: a factor on the flops of an ideal product, and a multiple of that product
# with one column for building the tree.
MULTIPOLE = 1.3
MULTIPOLE_BUILD = 0.75

# For Vecchia's method on points.
NEIGHBOUR_SEARCH = 3e4  # for a neighbour that is found, in two dimensions
GROUP_ENTRY = 180  # of a group's matrix, apart from computing it
GROUP_FLOP = 2.5  # in the factorisation of that
SCREENING_POINT = 800  # for each point and each sample of the pilot

# For one probe's Gauss and Radau rules, as a constant and a multiple of the steps squared.
QUADRATURE = 2.5e5, 8000

# For the error of f(A)·b: a column's Python, and a multiple of its steps squared.
ACTION_COLUMN = 1e7
ACTION_LOOK = 5000
BLOCK_LOOK = 30  # the same for block Lanczos, over the cube of the order of its basis

# The Python around a piece of work.
STEP_OVERHEAD = 2.5e6
LOOK_OVERHEAD = 1e8  # at the error of a batch, with the revision of the plan
SIGN_OVERHEAD = 2e6
SKETCH_OVERHEAD = 2e7
CALLBACK_OVERHEAD = 2e7
FACTOR_OVERHEAD = 2e7
SPARSE_FACTOR_OVERHEAD = 7e7

# A user would not notice this much: about a fiftieth of a second.
UNNOTICED = 3e9
