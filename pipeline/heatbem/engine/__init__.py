"""The one adaptive driver, and what it asks of a solver."""
