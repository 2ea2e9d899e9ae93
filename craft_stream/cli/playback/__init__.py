"""The work of ``replay`` and ``demo``. They import it late, so that ``--help`` stays quick."""
