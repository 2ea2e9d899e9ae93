"""The messages that pass between a gateway and its clients."""
