"""Records in, warnings out."""
