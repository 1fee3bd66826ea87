"""Benchmarks. Each workload is a module whose `run()` yields rows; `python -m experiments.benchmarks` prints them."""
