"""When the linear solvers change their ways, and how safe the scheme is."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Solvers:
    """The scheme, and the solves of its Galerkin system.

    Attributes:
        penalty_margin: Over the bound for coercivity, which leaves room for the random modes.
        swept_condition: Beyond it, the first sweeps do not show how slowly the later ones go.
        slow_sweep: If a half-sweep passes on more than this of the last one, GMRES is quicker.
        factor_condition: A G in G ⊗ K_0 with a lower one gains less than two colours do.
        products_in_solve: With each G, those of the estimator and the last solve included.
        solves_in_correction: With the mean matrix, for a mode or a sample that has a good guess.
        solves_in_step: The same for each mode in a whole step: its solve and its estimate.
        solves_in_checks: The same for the twenty samples that the two checks take at least.
    """

    penalty_margin: float = 2.0
    swept_condition: float = 20.0
    slow_sweep: float = 0.7
    factor_condition: float = 6.0
    products_in_solve: float = 5.0
    solves_in_correction: int = 3
    solves_in_step: int = 12
    solves_in_checks: int = 70

    def solves_for(self, modes: int) -> int:
        """Return about how many solves with the mean matrix a checked step takes."""
        return self.solves_in_step * modes + self.solves_in_checks


SOLVERS = Solvers()
