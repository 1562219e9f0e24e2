"""What a solution gives away from the boundary: the temperature, its gradient, and the heat in a body."""
