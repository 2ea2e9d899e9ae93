"""The event loop, the gateway and its clients."""
