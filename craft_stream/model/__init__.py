"""The CRAFT estimator, updated bar by bar. No I/O."""
