"""Every size at which jsmc switches between two ways of doing one thing, for speed or memory.

They were tuned by timing on two CPU cores. None changes what is estimated, though some change the
draws that a key gives. Constants that belong to a statistical method stand with that method.
"""

import jax

# Kernels and threads

# Below this many entries, another kernel costs more than the work that it saves.
FEWEST_STORED = 256
# XLA shares heavy work on this many entries with threads that take longer to wake than it lasts.
UNSHARED_SIZES = range(512, 32768)
# XLA shares a light kernel between threads once it moves 512 KB, as nine vectors of this size do.
FEWEST_SHARED_BYTES = 2**19 // 9
# From this many particles, a second thread speeds up the backward gradient's derivatives.
FEWEST_SHARING_DERIVATIVES = 4000
# Likewise for its backward probabilities, which are less work.
FEWEST_SHARING_PROBABILITIES = 8000

# Small arrays

# Beyond this many components, whole arrays are faster than columns and compile sooner.
MOST_COLUMNS = 16
# Beyond this many multiplications for each particle, a library's matrix product is the faster.
MOST_SPELLED_PRODUCTS = 64
# From this length, adding a vector's eighths first beats XLA's own reduction.
SHORTEST_FOLDED = 256
# From this length, XLA hands a reduction to a vectorised library, which is faster still.
SHORTEST_LIBRARY_REDUCTION = 4096
# Up to this side, spelled-out matrix arithmetic fuses with its neighbours and beats a library call.
LARGEST_SPELLED_MATRIX = 6

# Random numbers

# Up to this many draws share hashes two by two; each pair is a kernel of its own.
MOST_PAIRED_DRAWS = 8
# Newer JAX compiles a smaller filter than this as one function, which vectorises only flat pairs.
FEWEST_PAIRED_PARTICLES = 4096 if jax.__version_info__ >= (0, 11) else 0
# For fewer normals than this, inversion beats Box and Muller's method, as it is one kernel.
FEWEST_POLAR_NORMALS = 512
# A count's probabilities are summed in blocks of this many, so that a CPU works on several at once.
COUNT_BLOCK = 4

# Resampling

# Below this length, a plain loop takes prefix sums sooner than one over blocks of eight.
FEWEST_BLOCKED = 512
# Below this many weights, an interleaved order costs more operations than it saves time.
FEWEST_INTERLEAVED = 256

# Gradients

# Up to this many inputs, forward mode is the faster, and its memory does not grow with time.
MOST_FORWARD_INPUTS = 8
# The same for a likelihood without particles, whose reverse mode has far less to store.
MOST_FORWARD_INPUTS_WITHOUT_PARTICLES = 4
# Up to this many state components over all steps, reverse mode stores rather than recomputes.
MOST_STORED_COMPONENTS = 500_000
# With more components, another parent is so seldom plausible that backward sampling does not pay.
MOST_COMPONENTS_FOR_BACKWARD = 8
# A larger cloud finds as good parents within an eighth of its rows, and is then copied only once.
MOST_FULLY_ROTATED = 4096
# Any reparameterisation fraction is valid, so one estimated from this many particles will do.
FRACTION_SAMPLE_SIZE = 128

# Memory

# Pairs of particles that the O(N^2) gradient holds at once; more fall out of the cache.
MOST_GRADIENT_PAIRS = 2**17
# Pairs of path and particle that exact backward sampling holds at once, likewise.
MOST_SMOOTHER_PAIRS = 2**18
# Entries of the Hessians that a plan averages at once.
MOST_AVERAGED_ENTRIES = 2**22
# Entries of the predictions that the local updates of an ensemble hold at once.
MOST_LOCAL_ENTRIES = 2**18
# Numbers in the tables of one batch of peeled pedigrees, which bounds their memory at 64 MB.
MOST_PEELED_ENTRIES = 2**24

# Fitting and sampling

# The curvature costs two gradients for each parameter, many times over.
MOST_PARAMS_FOR_CURVATURE = 30
# Without noise it costs about a dozen in all.
MOST_PARAMS_FOR_EXACT_CURVATURE = 60
# The scores' outer product costs a derivative for each parameter, all at once.
MOST_PARAMS_FOR_SCORING = 60
# With more draws than this in one filter, the hundreds of gradients for a curvature take too long.
MOST_DRAWS_FOR_CURVATURE = 5 * 10**6
# Second derivatives of nonlinear dynamics with more entries make a plan the slower way.
LARGEST_DEFAULT_BENDING = 10**5
# A plan takes about this many numbers before its memory and time rule it out as a default.
LARGEST_DEFAULT_PLAN = 10**8
# Proposals evaluated in one call: by filters, and by paths, whose steps should stay in the cache.
FILTERS_PER_BLOCK, ENTRIES_PER_BLOCK = 8, 2**21
# With more components in the state, batches of plans are no faster than the twisted filter.
MOST_COMPONENTS_FOR_PATHS = 8
# Steps of a chain in one compiled call: enough to hide the call, few enough to answer Ctrl-C.
CHAIN_STEPS_PER_CALL = 25

# Kalman filters

# Up to this many pivots, a factorisation is written out rather than looped over.
MOST_UNROLLED_PIVOTS = 2
