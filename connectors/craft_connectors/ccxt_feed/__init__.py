"""Any exchange that ccxt can stream trades from."""
