"""Rendered scenes with known truth, their metrics, and the benchmark."""
