"""Precoders that learn nothing: the linear ones, and the iterative solvers."""
