"""Sites: their geometry, symmetries and conserved sums, and sums of local terms. Nothing here samples."""
