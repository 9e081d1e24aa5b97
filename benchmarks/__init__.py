"""Speed, memory and quality. `python -m benchmarks --help` says how to run them."""

SKIPPED = 77  # the exit code of a benchmark that lacks its data or a package
