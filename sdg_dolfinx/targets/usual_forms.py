"""The forms that a first run can compile ahead."""

import ufl

from ..estimators.energy import ALL_TERMS, cell_terms, jump_terms
from ..galerkin import forms
from ..galerkin.system import SpatialSystem


def usual_forms(space: SpatialSystem) -> list[ufl.Form]:
    """Return those that nearly every steady run needs, in the order in which it comes to them."""
    of_solve = [
        (forms.stiffness, space.terms),
        (forms.stiffness, space.random_terms or space.terms),
        (forms.load, space.terms),
    ]
    of_estimate = [(cell_terms, ALL_TERMS), (jump_terms, ALL_TERMS)]
    of_check = [(forms.outflow, space.terms), (forms.action, space.terms)]
    return [
        *(space.ufl_form(*entry) for entry in of_solve),
        *(space.ufl_form(*entry, extra_degree=1) for entry in [*of_solve, (cell_terms, ALL_TERMS)]),
        *(space.ufl_form(*entry) for entry in of_estimate + of_check),
    ]
