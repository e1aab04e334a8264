"""Innovation distributions and copulas."""
