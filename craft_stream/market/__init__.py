"""Ticks, bars, trading hours and the feed protocol."""
