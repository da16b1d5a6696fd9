"""What fills the forms: the projected data, and the scheme that they select."""
