"""What passes the boundary, and whether the scheme keeps what it carries."""
