"""The two ways in: `Model` for a formula and a table, and `fit` for arrays."""
