"""Heat sources in a volume, by their potential."""
