"""Notes on doubtful results, and checks of a fitted model."""
