"""Tasks, their graphs, and the loop that drives them."""
