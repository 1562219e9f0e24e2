"""The initial potential of any starting temperature."""
