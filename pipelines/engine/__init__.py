"""How stages are declared, found, brought up to date and published."""
