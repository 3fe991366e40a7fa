"""Results as netCDF files that ArviZ opens. They hold numbers and JSON, and never code."""
