"""Every threshold by which the numba backend chooses a route or cuts up its work.

None of them changes an operator. `python -m bench.routes` measures what each special route gains. Constants that
are compiled into a kernel, such as how far ahead it prefetches, stand beside that kernel.
"""

SPARSE_PENALTY = 3.5  # a multiply-add in a sparse product, over one in a dense product
NORMAL_COST = 16  # making one entry of G, in the same unit

# Threads.
WORK_PER_THREAD = 400_000  # nanoseconds; waking a thread for less is a loss
LONGEST_KERNEL = 50_000_000  # nanoseconds in one call, so that Ctrl-C is soon obeyed
DETERMINISTIC_TASKS = 8  # a deterministic cut may not follow the machine
SPARE_FRACTION, SPARE_BYTES = 16, 2**22  # private accumulators take this fraction of X's size, or this much
LARGEST_REUSED = 2**25  # bytes; the allocator reuses smaller blocks, and the system clears larger ones on use
CONVERTED_ENTRIES = 2**16  # values of another dtype are widened this many at a time, in cache
LEAST_COMPILED_CHECK = 2**18  # entries; NumPy looks for NaN in fewer before a kernel has started
RANDOM_START = 2**17  # normals; NumPy draws this many, with the same bits, in a thousandth of the time of compiling

# Sizes of what should stay near the processor, in bytes.
TILE_BYTES = 2**18  # a tile of a table, or the sums of the stripes that share a hash, stay in L2
BLOCK_BYTES = 2**19  # a block of X that is used twice, or a table that is read at random, stays in L2
TABLE_BYTES = 2**23  # a whole table of an operator's entries, or an output, stays in L3

# Dense S @ X.
STRIPE_ROWS = 2**13  # enough to repay bringing a stripe's sums into L1
LONE_STRIPE_ROWS = 2**8  # few enough for memory to keep fetching while they are hashed

# Outer products that are scattered as they are formed. With fewer lanes in use, or longer sums, BLAS is quicker.
FEWEST_EXAMPLES, MOST_OUTER_TERMS = 4, 64

# Dense products.
SMALL_PRODUCT = 2**22  # multiply-adds; one product with T's own entries then beats any way of saving work
SERIAL_PRODUCT = 2**18  # multiply-adds; BLAS keeps a smaller product on the calling thread
BLOCK_ENTRIES, OUTPUT_ENTRIES = 2**20, 2**17  # of X and of the result, in one call of BLAS
MOST_FEW_COLUMNS = 8  # with more, BLAS's copy of the table is a small part of its time
FEWEST_LANES = 512  # so that the lanes beyond the last whole vector hardly count
ROWS_OF_A_SUM = 1024  # sums of this many rows are added up, which rounds less than one long sum

# Dense samples that are sketched a block at a time.
FEWEST_SAMPLES = 64  # fewer do not repay hashing every feature in advance
SKETCH_BYTES_OF_A_HASH = 64  # writing and reading so many takes as long as hashing one feature in advance
MOST_FEATURES, LARGEST_SAMPLE_TABLE = 2**20, 2**25  # entries of the hashes and of G, which are held whole
FEATURES_PER_BUCKET = 4  # from here on, scattering always pays
LEAST_SAVED = 24  # multiply-adds for each entry of X, to repay scattering it
LEAST_SAVED_IN_ALL = 2**25  # multiply-adds, to repay starting our threads rather than those of BLAS
SAMPLE_BLOCK_BYTES, SHORTEST_SAMPLE_BLOCK = 2**21, 256  # BLAS copies G for each block

# Sparse products.
WORK_OF_A_STAGE = 2**23  # bytes of a table that are read in the time of the Python around a scatter
GATHER_COST, CELL_COST = 3, 80  # in multiply-adds: one of a gather, and writing and reading a cell of S @ X
LARGEST_TILE_ROWS = 2**16  # beyond this, making a row of Gᵀ again is as quick as fetching it
SHORT_CHUNK, USUAL_CHUNK, LONG_CHUNK = 2**12, 2**17, 2**20  # entries that are staged at once
FEWEST_TO_STAGE = 2**12  # entries; fewer do not repay being sorted by column
SHORTEST_GROUPS = 3  # entries to a column or a row; fewer are quicker one by one
LONGEST_SUM = 2**17  # entries; a longer column is summed in pieces, to round less
SHORT_BATCH = 2**11  # entries that go over all strips of a small table together, and stay in L1
HASHED_AT_ONCE = 2**16  # entries; enough to hide the Python between two kernels
NEAR_BYTES = 2**21  # of a strip of a table; the rows of a taller one are fetched ahead
READS_OF_A_STRIP, READS_TO_COPY = 128, 32  # of each row, to repay fetching a strip of a table, or copying it
MOST_TERMS = 2**17  # columns of G that are held at once, where S has several layers
DRAWN_AT_ONCE = 2**16  # entries of a padded table, which pass through a buffer in cache

# Fused passes.
PAIR_COST = 20  # adding one pair of a sparse row's entries, in multiply-adds of a dense product
ROWS_PER_COLUMN, TALLEST_BLOCK = 4, 4096  # of a block of a Gram matrix, so that adding up the blocks costs little
LEAST_ROWS, LEAST_STRIDED_ROWS = 16, 512  # of a block for BLAS, in C and in Fortran order
LEAST_STREAMED_COLUMNS = 128  # a shorter row does not hide the wait for the next one
MOST_SIDES = 4  # right-hand sides; for more, two products with a block beat a loop over its rows
SUBTOTAL_ENTRIES = 2**14  # of X, whose terms have a subtotal of their own
ENTRIES_OF_A_BLOCK = 2**19  # of X in a round trip; it stays in L3, and hides the Python between two kernels
ENTRIES_PER_SUM = 4  # X's values take so many times the memory of all threads' sums in a round trip, at least
LEAST_COMPILED_MOMENTS = 3 * 2**19  # entries, fewer than in a file's piece; below it, NumPy is not worth replacing
WORTH_COMPILING = 2**13  # targets times variables², for the active-set kernel

# Dual coordinate descent.
MOST_NEAR_VISITS = 2  # to the rows near a margin, between two visits to all
RESTLESS_ROUNDS = 6  # for the rows that still move most, in each epoch of a hard problem
RESTLESS = 16  # a row's squared step, over the mean; at most one row in this many can be above it
