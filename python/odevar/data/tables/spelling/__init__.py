"""What a cell or a name looks like."""
