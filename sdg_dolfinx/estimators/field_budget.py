"""The error budget of a whole field. Its components are those of `Error`."""

from dataclasses import asdict, dataclass
from math import inf, isnan

import numpy as np

from ..ratios import ratio
from .budget import Budget, Part
from .modes import Split

MEAN, STD, ENERGY = range(3)
COUNTED = {"moments": [MEAN, STD], "energy": [ENERGY]}  # By the name of the target.
ETAS = {
    "eta_h": Part.SPACE,
    "eta_theta": Part.DATA,
    "eta_q": Part.POLYNOMIALS,
    "eta_z": Part.TRUNCATION,
}


@dataclass(frozen=True)
class Error:
    """Errors of the mean, of the standard deviation and in energy, or the norms they relate to.

    Attributes:
        mean: In L², relative to the root-mean-square norm of u. NaN if it was not estimated.
        std: In L², relative to the norm of the standard deviation. NaN if it was not estimated.
        energy: In the energy norm, relative to that of u.
    """

    mean: float
    std: float
    energy: float


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldBudget(Budget):
    """A `Budget` with arrays of the shape (3,).

    Attributes:
        name: That of the target, which says which components count.
        norms: What the errors are relative to.
        fluctuation: The energy norm of u less its mean.
    """

    name: str
    norms: np.ndarray
    fluctuation: float = 0.0

    @property
    def error(self) -> Error:
        """The relative errors."""
        return Error(*map(ratio, self.total, self.norms))

    @property
    def norm(self) -> Error:
        """What they are relative to."""
        return Error(*self.norms.tolist())

    @property
    def allowed(self) -> np.ndarray:
        """With no tolerance, the moments count by their relative errors and the energy as it is."""
        unit = np.r_[self.norms[:ENERGY], 1]
        allowed = self.tolerance.allowed(self.norms) if self.tolerance else unit
        is_counted = np.isin(range(len(unit)), COUNTED[self.name])
        return np.where(is_counted, allowed.clip(np.finfo(float).tiny ** 0.25), inf)

    @property
    def worst_column(self) -> str:
        """That of the mean, the deviation or the energy."""
        return f"error_{list(asdict(self.error))[self.scaled(self.total).argmax()]}"

    @property
    def algebraic_scale(self) -> float:
        """The least of the errors, with that of the deviation relative to the whole solution."""
        errors = [self.error.energy, self.error.mean]
        if self.total[STD] and STD in COUNTED[self.name]:
            errors.append(ratio(self.total[STD], self.norms[MEAN]))
        return float(np.nanmin(errors))

    @property
    def sampling_tolerance(self) -> float:
        """That of the standard deviation, or that of the mean in energy."""
        if self.name == "energy":
            return ratio(self.allowed[ENERGY], self.fluctuation) or inf
        return ratio(self.allowed[STD], self.norms[STD]) or inf

    @property
    def mode_weights(self) -> Split[float]:
        """The inverse squares of what the moments are allowed; alike for the energy."""
        if self.name == "energy" or not self.norms.all():
            return Split(1.0, 1.0)
        return Split(*(self.allowed[:ENERGY] ** -2).tolist())

    def columns(self) -> dict[str, float]:
        """Return the relative errors, and the absolute energy error with its parts."""
        return {
            **{f"error_{name}": error for name, error in asdict(self.error).items()},
            **{name: float(self.of(part)[ENERGY]) for name, part in ETAS.items()},
            "eta": float(self.total[ENERGY]),
            "energy_norm": self.norm.energy,
        }

    def describe(self) -> str:
        """Return the relative errors that are known."""
        errors = asdict(self.error).items()
        return "  ".join(f"{name} {error:.2e}" for name, error in errors if not isnan(error))
