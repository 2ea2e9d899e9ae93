"""Scores, statistical tests, baselines, backtests and tuning."""
