"""The one interface between the families of operators and everything that uses them."""
