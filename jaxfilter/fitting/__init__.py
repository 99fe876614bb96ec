"""The parts of `fit`: its parameters, its records, and the search for a maximum."""
