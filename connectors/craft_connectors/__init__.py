"""Live market feeds, one module a venue."""
