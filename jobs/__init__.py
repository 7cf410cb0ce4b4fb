"""What a clock or a person starts."""
