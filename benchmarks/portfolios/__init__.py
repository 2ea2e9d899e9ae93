"""The accuracy of portfolio risk on real data: ``python -m benchmarks.portfolios --help``."""
