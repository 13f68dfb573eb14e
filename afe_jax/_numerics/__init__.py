"""Arithmetic that knows nothing of the problem: arrays, moments, sums and samplers."""
