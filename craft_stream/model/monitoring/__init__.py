"""How past forecasts turned out, and what is done about it."""
