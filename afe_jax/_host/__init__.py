"""Runs an algorithm's steps from Python, for samples that come from outside JAX."""
