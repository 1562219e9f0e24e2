"""Thermal impedances: the problem that gives them, the model that holds them, and its netlist, table and plot."""
