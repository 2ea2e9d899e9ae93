"""A causal forecast of each symbol's volatility, at each horizon."""
