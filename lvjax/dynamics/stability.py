"""Equilibria, their classification, isoclines and the long-run fate of a model."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..data.series import as_numbers
from ..runtime.errors import InputError
from ..runtime.results import Result, Summary, number, plain
from .catalogue import model_name
from .cycle import LimitCycle, Outcome, long_run
from .model import Model, scalar_parameters
from .phase_plane import PREDATOR, PREY, ROUNDING, check_model, find_equilibrium, linearise, zeros_of_rate

# In equilibrium abundances: three ways to near the origin, with either species far the rarer or neither.
_NEAR_ORIGIN = np.array([[1e-40, 1e-40], [1e-40, 1e-60], [1e-60, 1e-40]])

_FATES: dict[Outcome, str] = {
    "equilibrium": "Nearby paths settle at the equilibrium.",
    "limit cycle": "Nearby paths move out to a limit cycle.",
    "closed orbits": "Nearby paths are closed orbits, each with its own period; there is no limit cycle.",
    "collapse": "Paths reach no limit cycle before a species collapses, to under 1e-260 of its equilibrium.",
    "explosion": "There is no limit cycle: paths move out and grow without bound.",
    "other attractor": "There is no limit cycle around it: paths leave for another attractor.",
    "undetermined": "Where nearby paths end was not determined.",
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Stability(Result):
    """A model's behaviour around its coexistence equilibrium.

    Attributes:
        model: the model that was studied.
        equilibrium: (prey, predator).
        jacobian: of (prey', predator') with respect to (prey, predator), at the equilibrium.
        outcome: the fate of paths that start nearby: "equilibrium", "limit cycle", "closed orbits",
            "collapse", "explosion", "other attractor" or "undetermined".
        cycle: the limit cycle, or None. A stable equilibrium can have one around it.
        boundary: the equilibria that lack a species, with columns prey, predator and kind.
    """

    model: Model
    equilibrium: Float[np.ndarray, "2"]
    jacobian: Float[np.ndarray, "2 2"]
    outcome: Outcome
    cycle: LimitCycle | None
    boundary: pd.DataFrame

    @property
    def trace(self) -> float:
        """Of the Jacobian."""
        return float(np.trace(self.jacobian))

    @property
    def determinant(self) -> float:
        """Of the Jacobian."""
        return float(np.linalg.det(self.jacobian))

    @property
    def eigenvalues(self) -> np.ndarray:
        """Two complex numbers, the one with the larger real (then imaginary) part first."""
        return np.sort_complex(np.linalg.eigvals(self.jacobian))[::-1]

    @property
    def kind(self) -> str:
        """One of: centre, stable or unstable focus, stable or unstable node, saddle, degenerate."""
        return classify(self.eigenvalues)

    def prey_isocline(self, prey: ArrayLike) -> np.ndarray:
        """The lowest predator abundance that holds each prey abundance still; NaN where none does.

        Args:
            prey: one abundance or several.
        """
        return self._isocline(PREY, as_numbers("prey", prey))

    def predator_isocline(self, predator: ArrayLike) -> np.ndarray:
        """The lowest prey abundance that holds each predator abundance still; NaN where none does.

        Args:
            predator: one abundance or several.
        """
        return self._isocline(PREDATOR, as_numbers("predator", predator))

    def _isocline(self, species: int, abundances: np.ndarray) -> np.ndarray:
        if not abundances.size or not np.all(np.isfinite(abundances) & (abundances >= 0)):
            raise InputError("An isocline needs abundances that are finite and not negative.")
        lines, zeros = zeros_of_rate(self.model, species, 1 - species, abundances.ravel(), self.equilibrium)
        lowest = np.full(abundances.size, np.nan)
        np.fmin.at(lowest, lines, zeros)
        return lowest.reshape(abundances.shape)[()]

    def summary(self) -> Summary:
        first, second = self.eigenvalues
        eigenvalues = f"{number(first.real)} and {number(second.real)}"
        if first.imag:
            real = 0 if self.kind == "centre" else first.real
            period = number(2 * np.pi / first.imag)
            eigenvalues = f"{number(real)} +- {number(first.imag)}i, so small swings have period {period}"
        prey, predator = map(number, self.equilibrium)
        values = ", ".join(f"{name} = {value:.6g}" for name, value in scalar_parameters(self.model).items())
        fate = _FATES[self.outcome]
        if self.cycle is not None and self.outcome == "equilibrium":
            fate += " Paths from further out reach a limit cycle."
        return Summary.of(
            f"Stability of the {type(self.model).__name__} model",
            "\n".join([*self.model.equations, values]),
            f"Equilibrium   prey {prey}, predator {predator}: {self.kind}\n"
            f"Jacobian      trace {number(self.trace)}, determinant {number(self.determinant)}\n"
            f"Eigenvalues   {eigenvalues}",
            fate if self.cycle is None else f"{fate}\n{self.cycle}",
            self.boundary.set_axis([""] * len(self.boundary)).rename_axis(columns="Boundary equilibria"),
        )

    def to_dict(self) -> dict[str, Any]:
        names = ("equilibrium", "jacobian", "trace", "determinant", "kind", "outcome", "cycle", "boundary")
        params = {name: float(value) for name, value in scalar_parameters(self.model).items()}
        values = {name: getattr(self, name) for name in names}
        values["eigenvalues"] = [{"real": value.real, "imag": value.imag} for value in self.eigenvalues]
        return plain({"model": model_name(type(self.model)), "params": params} | values)


def stability(model: Model, *, near: ArrayLike | None = None) -> Stability:
    """Classify the coexistence equilibrium, and find out what paths around it do.

    Args:
        model: any model with its values. One with no coexistence equilibrium is refused, with the reason.
        near: for your own model, (prey, predator) close to the equilibrium you mean. Without it, starts
            from 0.01 to a million are tried, and the first equilibrium found is used.

    >>> import lvjax as lv
    >>> model = lv.Holling(growth=0.1, capacity=250, attack=0.05, half_saturation=40, gain=0.7, death=0.5)
    >>> result = lv.stability(model)
    >>> result.kind, round(result.cycle.period, 3)
    ('unstable focus', 71.535)
    """
    model = check_model(model)
    equilibrium = find_equilibrium(model, near)
    if equilibrium is None:
        if reason := model._why_no_coexistence():
            raise InputError(f"The {type(model).__name__} model has no coexistence equilibrium: {reason}.")
        raise InputError(
            "No coexistence equilibrium was found. If there is one, give near=(prey, predator) close to it."
        )
    jacobian = equilibrium[:, None] * linearise(model, equilibrium)[1]
    outcome, cycle = long_run(model, equilibrium)
    return Stability(model, equilibrium, jacobian, outcome, cycle, _boundary(model, equilibrium))


def classify(eigenvalues: np.ndarray) -> str:
    if not np.isfinite(eigenvalues).all():
        return "singular"
    sizes, real = np.abs(eigenvalues), eigenvalues.real
    if sizes.min() <= ROUNDING * sizes.max():
        return "degenerate"
    if np.abs(real).max() <= ROUNDING * sizes.max():
        return "centre"
    if real.min() < 0 < real.max():
        return "saddle"
    return f"{'stable' if real.max() < 0 else 'unstable'} {'focus' if eigenvalues.imag.any() else 'node'}"


def _boundary(model: Model, equilibrium: np.ndarray) -> pd.DataFrame:
    rows = [(0.0, 0.0, _kind_of_origin(model, equilibrium))]
    for species in (PREY, PREDATOR):
        _, levels = zeros_of_rate(model, species, species, np.zeros(1), equilibrium)
        for level in levels:
            point = np.eye(2)[species] * level
            rates, slopes = linearise(model, point)
            # The Jacobian is triangular here: the resident's recovery, and the other's invasion.
            eigenvalues = np.array([level * slopes[species, species], rates[1 - species]])
            rows.append((point[PREY], point[PREDATOR], classify(eigenvalues)))
    return pd.DataFrame(rows, columns=["prey", "predator", "kind"])


def _kind_of_origin(model: Model, equilibrium: np.ndarray) -> str:
    # Rates that depend on the ratio of the species have no limit at the origin, and so no Jacobian.
    approaches = linearise(model, equilibrium * _NEAR_ORIGIN)[0]
    if not np.allclose(approaches, approaches[0], rtol=0, atol=ROUNDING * np.abs(approaches[0]).max()):
        return "singular"
    return classify(approaches[0])
