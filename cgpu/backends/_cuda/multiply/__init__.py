"""Products with a table, and the layouts of a sparse matrix that suit them."""
