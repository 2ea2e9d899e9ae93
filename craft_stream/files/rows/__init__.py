"""From a table's rows to records of a time, a symbol and a price."""
