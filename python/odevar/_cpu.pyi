def instruction_sets() -> tuple[str, ...]:
    """Those that this processor can run, slowest first."""
