"""The loop of the power method, and what jumps share."""
