"""The benchmarks. Each has a function that takes a `Bench` and yields tables."""
