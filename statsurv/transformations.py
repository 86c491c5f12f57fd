"""The transformations G in Λ(t | Z) = G(∫ exp(β'Z) dΛ)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from statsurv._checks import positive
from statsurv._saved import saved
from statsurv._typing import FloatArray

__all__ = ["BoxCox", "Logarithmic"]


class Transformation(ABC):
    """G with G(0) = 0 and G'(x) = (1 + ax)^(b - 1), which covers both families."""

    family: ClassVar[str]

    @property
    @abstractmethod
    def parameter(self) -> float:
        """The family's parameter."""

    @property
    @abstractmethod
    def shape_parameters(self) -> tuple[float, float]:
        """(a, b). The identity is always (0, 0)."""

    @property
    def is_identity(self) -> bool:
        return self.shape_parameters[0] == 0

    def __call__(self, x: ArrayLike) -> FloatArray:
        """Evaluate G."""
        x, (a, b) = np.asarray(x, dtype=float), self.shape_parameters
        if a == 0:
            return x
        log = np.log1p(a * x)
        with np.errstate(over="ignore"):
            return log / a if b == 0 else np.expm1(b * log) / (a * b)

    def inverse(self, y: ArrayLike) -> FloatArray:
        """Solve G(x) = y."""
        y, (a, b) = np.asarray(y, dtype=float), self.shape_parameters
        if a == 0:
            return y
        with np.errstate(over="ignore"):
            return np.expm1(a * y if b == 0 else np.log1p(a * b * y) / b) / a

    def derivative(self, x: ArrayLike, order: int = 1) -> FloatArray:
        """Evaluate a derivative of G, of order 1 or more."""
        x, (a, b) = np.asarray(x, dtype=float), self.shape_parameters
        if a == 0:
            return np.full_like(x, order == 1)
        return np.prod(a * (b - np.arange(1, order))) * (1 + a * x) ** (b - order)

    def __str__(self) -> str:
        named: dict[tuple[float, float], str] = {
            (0, 0): "proportional hazards",
            (1, 0): "proportional odds",
        }
        return named.get(self.shape_parameters, f"{type(self).__name__}({self.parameter:g})")


@saved("logarithmic")
@dataclass(frozen=True)
class Logarithmic(Transformation):
    """The logarithmic family, G(x) = log(1 + rx) / r.

    Parameters
    ----------
    r : float
        0 or more. 0 is proportional hazards and 1 proportional odds. The larger it is, the
        faster hazard ratios fade towards 1.

    Examples
    --------
    >>> import statsurv as ss
    >>> print(ss.Logarithmic(1.0)(1.0).round(4))
    0.6931
    """

    r: float
    family: ClassVar[str] = "logarithmic"

    def __post_init__(self) -> None:
        object.__setattr__(self, "r", positive("r", self.r, or_zero=True))

    @property
    def parameter(self) -> float:
        """r."""
        return self.r

    @property
    def shape_parameters(self) -> tuple[float, float]:
        return self.r, 0.0


@saved("box-cox")
@dataclass(frozen=True)
class BoxCox(Transformation):
    """The Box-Cox family, G(x) = ((1 + x)^ρ - 1) / ρ.

    Parameters
    ----------
    rho : float
        0 or more. 1 is proportional hazards and 0 proportional odds. Above 1, hazard ratios
        grow with time.

    Examples
    --------
    >>> import statsurv as ss
    >>> print(ss.BoxCox(2.0)(1.0).round(4))
    1.5
    """

    rho: float
    family: ClassVar[str] = "boxcox"

    def __post_init__(self) -> None:
        object.__setattr__(self, "rho", positive("rho", self.rho, or_zero=True))

    @property
    def parameter(self) -> float:
        """ρ."""
        return self.rho

    @property
    def shape_parameters(self) -> tuple[float, float]:
        return (0.0, 0.0) if self.rho == 1 else (1.0, self.rho)


def as_transformation(value: Any) -> Transformation:
    """Read the `transformation=` option."""
    if isinstance(value, Transformation):
        return value
    if isinstance(value, str) and value in ("ph", "po"):
        return Logarithmic(float(value == "po"))
    raise ValueError(
        f"transformation must be 'ph', 'po', Logarithmic(r) or BoxCox(rho), not {value!r}."
    )
