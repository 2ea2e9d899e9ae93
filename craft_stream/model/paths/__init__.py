"""Building the weighted paths of a forecast, and reading its quantiles off them."""
