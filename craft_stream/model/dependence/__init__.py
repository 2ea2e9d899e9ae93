"""How the symbols move together today."""
