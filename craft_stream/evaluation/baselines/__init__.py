"""The forecasts that CRAFT is measured against."""
