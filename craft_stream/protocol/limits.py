"""What one client may ask of a gateway. docs/consuming.md states the same figures."""

MESSAGE_BYTES = 1_000_000
"""No message is larger unless a client asks, since stock clients refuse more than 1 MiB."""
LARGEST_MESSAGE_BYTES = 64_000_000
REQUEST_BYTES = 256 * 1024
REQUESTS_PER_SECOND = 50
REQUEST_BURST = 100
PORTFOLIOS = 16
STORED_PORTFOLIOS = 32
STRESSED_SYMBOLS = 100
SCENARIOS = 100_000
SCENARIO_VALUES = 10_000_000
"""Scenarios × horizons × symbols in one answer."""
ANALOGS = 500
