"""Reading what users hand over: text, tables, formulas and mesh files."""
