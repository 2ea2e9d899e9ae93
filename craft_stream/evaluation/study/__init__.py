"""What a backtest scores: the prices, the origins and the horizons."""
