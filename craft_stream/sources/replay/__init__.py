"""Playing history through a panel, and writing its forecasts to files."""
