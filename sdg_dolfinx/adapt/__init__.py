"""MARK and REFINE, and the loop that joins the four steps."""
