"""Functions of a state: guides and test functions. Nothing here knows an operator."""
