"""What a run returns, and what can be made from it."""
