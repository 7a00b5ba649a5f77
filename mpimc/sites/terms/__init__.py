"""Sums of local terms, from the algebra in which users write them to their columns."""
