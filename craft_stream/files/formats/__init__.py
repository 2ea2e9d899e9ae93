"""From bytes to tables: CSV, JSON, Parquet, Excel and feed captures."""
