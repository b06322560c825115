"""Every threshold of the CUDA backend. They were set from timings on one GPU, an H100.

`python -m bench.gpu threshold` times both sides of each, and suggests values for the GPU at hand. None of them changes
an operator; those that set the order of a deterministic sum say so.
"""

NORMAL_COST, SPARSE_PENALTY = 16, 10.0  # making an entry of G, and a sparse multiply-add, over a dense one
"""A multiply-add of `gather` over one of cuBLAS. It reads 4 bytes from L2, which gives a tenth of the flops."""

WORKSPACE_CELLS = 2**26
"""Of a table, a block of `S @ X` or a widened block of X. At 256 MB in float32, a launch is a small part of
the time that a block takes, and two of them fit beside X on the smallest GPU."""

LEAST_DEPTH = 8192
"""Rows of X in a block for cuBLAS, if X has them. The output is read and written once for each such block."""

BLOCKS_PER_MULTIPROCESSOR = 8
"""Twice as many as are sure to be resident, so that the last to finish leave little idle. Kernels loop."""

LARGE_LAUNCH = 10**6
"""Values read, from which a launch must have a block for every multiprocessor."""

TILE_BYTES = 32 * 1024
"""A GPU with less shared memory gets a smaller tile, so that two blocks fit a multiprocessor: 20 kB on an sm_75."""

TERMS_PER_TILE_CELL = 4
"""A shared atomic is a compare-and-swap loop, and each cell costs a global atomic too. Fewer terms gain nothing."""

LEAST_TILED_STRIPE = 4
"""Columns of Fortran-ordered X in a tile. With fewer, too few loads are in flight and each hash serves too few
values; eight columns without a tile share a sector for their atomics."""

CONTENDED_CELLS = 2**16
MOST_REPLICAS = 32
TERMS_PER_REPLICA_CELL = 64
"""L2 serves atomics on one sector one after another, so an output of fewer cells is replicated up to that size,
as long as clearing and adding up the replicas stays a small part of the work."""

SHORTEST_SPAN, LONGEST_SPAN = 2**10, 2**15
"""Steps of a sparse matrix that a block takes at a time. Each span starts with a binary search in memory."""

DETERMINISTIC_SPAN = 2**12
"""It decides which terms are summed in floating point first, so changing it changes deterministic results."""

WIDEST_ROW_GATHER = 128
"""Columns of a table for `gather_rows`, which is one warp of 16-byte loads in float32. `gather` keeps more."""

WIDEST_SCALAR_GATHER = 2
"""Columns of a table that is read value by value. Padding it to 16 bytes would more than double what is read."""

ROW_BYTES_IN_REGISTERS = 128
"""Of a factor's row that one thread descends on. With its products that is 64 registers, and more would spill."""

SORTED_CHUNKS, LEAST_SORTED, MOST_SORTED = 32, 2**20, 2**24
"""A matrix's entries are sorted in so many chunks, within those sizes. A sort takes 24 bytes for each of its keys."""

LEAST_CACHED_BYTES = 2**20
"""A smaller block of an operator's entries is drawn in about the time of its launch."""

ENTRIES_PER_THREAD = 16
"""Of a row that a team shares. With fewer, adding across the team takes longer than the products."""

ENTRIES_PER_GROUP = 32
"""The same for a group of `gather_rows` with 16-byte loads, which has four sums to add across the team."""

PAIR_PENALTY = 32.0
"""A global atomic on a pair of nonzeros, over a multiply-add of cuBLAS in float64."""

MOST_FUSED_COLUMNS = 8
"""Of a table for the normal product in one read. Each costs four reads of shared memory for a value of a dense X, or
a shared atomic for one of a sparse X, and beyond this a second read of X is cheaper."""

ENTRIES_PER_RESULT_CELL = 1
"""For each block of the sparse normal product, which ends by adding its whole tile to global memory."""

LEAST_MOMENT_ROWS = 128
"""That a warp sums in registers before it makes its four atomics for each column."""

LARGEST_UPLOAD = 2**23
"""Entries in a piece of host input: some milliseconds on the bus, and two pinned buffers that are quick to get."""

UPLOAD_THREADS = 8
"""That copy a piece into its pinned buffer."""

DEVICE_BYTES_PER_UPLOADED_CELL = 128
"""Room for two pieces with their indices, a table, an output and their temporaries."""

DETERMINISTIC_UPLOAD = 2**22
"""The pieces decide the order of summation, so they may not follow the device's memory. It needs 512 MB."""

WHOLE_FRACTION = 0.85
"""Of the free memory, up to which X goes up whole. If the algorithm then runs out, it starts again on pieces."""

KEPT_FRACTION = 0.8
PIECES_IN_FREE_MEMORY = 24
"""Of an X that does not fit, this much of the free memory stays filled. The rest holds two pieces that are on
their way up, and the temporaries of a pass. A pass that needs more pushes kept pieces out."""
