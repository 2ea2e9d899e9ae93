"""Backtests and tuning.

``study`` chooses what is scored, ``running`` takes the engine and the ``baselines`` through it,
``scoring`` compares their forecasts with the outcomes, and ``report`` shows the result.
"""
