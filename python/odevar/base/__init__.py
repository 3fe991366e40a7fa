"""What everything needs: checks on arguments, size limits, and the `runtime` of long calls."""
