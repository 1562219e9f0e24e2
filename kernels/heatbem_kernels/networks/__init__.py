"""Step responses as sums of decays: their fits, their ladders of resistances and capacities, and their answers."""
