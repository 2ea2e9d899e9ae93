"""A panel's named portfolios: storing them, measuring them, their limits and track records."""
