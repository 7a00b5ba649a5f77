"""Spaces of states, and how columns and users' functions see them. Nothing here knows an operator."""
