"""The signed jump, which serves any matrix whose columns can be listed or drawn from."""
