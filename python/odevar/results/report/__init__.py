"""A result in words: its notes and tables, and one HTML file that needs no network."""
