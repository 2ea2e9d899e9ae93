"""Serving forecasts over websockets and HTTP."""
