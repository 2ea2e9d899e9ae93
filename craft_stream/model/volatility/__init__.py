"""A causal forecast of how far each symbol will move, at each horizon."""
