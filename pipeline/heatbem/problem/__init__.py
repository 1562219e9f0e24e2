"""From what users write to a checked problem."""
