"""The measurements of docs/benchmarks.md, one command each, with their data and baselines."""
