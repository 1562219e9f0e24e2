"""The space-time Galerkin solver: the tasks of its steps, and its solution with the error bars."""
