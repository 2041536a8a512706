"""Every table and figure of the paper's experiments. Run `python -m benchmarks.paper`."""
