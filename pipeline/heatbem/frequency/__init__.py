"""The frequency solver, for problems whose coefficients do not change in time. docs/frequency.md has its method."""
