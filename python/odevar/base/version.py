"""The release, which stored files and reports name."""

VERSION = "0.3.0"
