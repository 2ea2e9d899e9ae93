"""The results of a backtest as a verdict, terminal tables, CSV files and an HTML page."""
