"""Chooses the form of the guide from the operator, and fits its coefficients."""
