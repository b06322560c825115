"""`X.T @ table`, where the table is given or holds an operator's entries."""
