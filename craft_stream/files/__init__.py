"""Reading users' market history. Start at ``history.py``; ``loading.py`` runs the stages.

Each folder is a stage, and imports only from those above it:

cells     what one cell says: a number, a date or the name of a column
formats   files and frames as raw tables, whatever they hold
times     the time column, its zone, and when each close was known
layout    which columns are prices, and of which symbols
rows      a table's rows as records of a time, a symbol and a price
assemble  the records of all tables as the bars of one panel

``schedules`` reads events and corporate actions with the first three.
"""
