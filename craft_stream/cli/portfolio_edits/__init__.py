"""The work of ``portfolio``. It is imported late, so that ``--help`` stays quick."""
