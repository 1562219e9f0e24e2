"""The potentials of what lies within a body, which has no mesh: its starting temperature and its heat source."""
