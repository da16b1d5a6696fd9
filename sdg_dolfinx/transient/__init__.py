"""Time: a rational Krylov space that gives the solution at any time."""
