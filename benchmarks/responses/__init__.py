"""Limits and fronts beside stock BoTorch: `python -m benchmarks.responses --help`."""
