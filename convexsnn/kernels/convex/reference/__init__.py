"""The equations in plain torch."""
