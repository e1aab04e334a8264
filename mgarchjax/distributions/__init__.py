"""Innovation laws and copulas."""
