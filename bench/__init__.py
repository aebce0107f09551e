"""Measures the pricer beside its peers. `make bench` runs it all, and rewrites the figures in the docs."""
