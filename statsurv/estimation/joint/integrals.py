"""Each subject's marginal log-likelihood, as a function of its terms' hazards y and of ψ.

See `_core.joint`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from statsurv._checks import fits_in_memory
from statsurv._core import joint
from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.joint.terms import Edges
from statsurv.estimation.random_effects.aligned import AlignedNodes


class Integrand(NamedTuple):
    """All that the kernels need."""

    # One value for each integral.
    first: IntArray  # (integrals + 1,) its terms
    middle: IntArray  # where those within its event's interval begin
    event_basis: FloatArray  # f at an exact event, or else 0
    factor: FloatArray  # R of its measurements [F W] = QR
    n_measurements: FloatArray
    group: IntArray
    # One value for each term.
    hazard: FloatArray
    time: IntArray  # in `basis`
    basis: FloatArray
    # One value for each group.
    curve: FloatArray  # T
    error: FloatArray
    effect: float


@saved("joint.nodes")
@dataclass(frozen=True)
class JointNodes(AlignedNodes):
    """With the panels in time, which are chosen and checked along with the nodes."""

    edges: Edges = ()

    @property
    def for_kernels(self) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        z, log_weights = self.standard
        return self.centre, self.root, np.ascontiguousarray(z), log_weights + (z * z).sum(0) / 2


class Derivatives(NamedTuple):
    """The gradient of each integral's logarithm, and its weighted negative Hessian."""

    gradient: FloatArray  # (terms,)
    score: FloatArray  # (integrals, ψ)
    among: FloatArray  # in y, for `_core.joint.multiply`
    border: FloatArray  # (terms, ψ)
    corner: FloatArray  # (groups, ψ, ψ)
    interval: FloatArray  # (integrals,) the information on the log of an interval's hazard


def adapt(integrand: Integrand, nodes: JointNodes) -> JointNodes:
    """Move the nodes to each integral's mode, and turn them to where the event matters most."""
    (n, r), root = nodes.centre.shape, integrand.curve[integrand.group, :, 1:]
    measured = integrand.factor[:, :r, :r] @ root
    of_marker = (
        measured.transpose(0, 2, 1) @ measured / integrand.error[integrand.group, None, None]
    )
    of_event = np.empty((n, r, r))

    def conditional(u: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        value, gradient = np.empty(n), np.empty((n, r))
        joint.expand(integrand, u, value, gradient, of_event)
        of_event[:] = root @ of_event @ root  # which is symmetric
        return value, np.einsum("cij,ci->cj", root, gradient), of_marker + of_event

    moved = nodes.adapted(conditional)
    return replace(nodes, centre=moved.centre, root=moved.root).aligned(of_event)


def integrate(integrand: Integrand, nodes: JointNodes) -> FloatArray:
    """Give the logarithm of each integral."""
    value = np.empty(len(nodes.centre))
    joint.integrate(integrand, *nodes.for_kernels, value)
    return value + nodes.log_volume


def differentiate(integrand: Integrand, nodes: JointNodes, weights: FloatArray) -> Derivatives:
    """Differentiate twice."""
    sizes, (groups, r, _) = np.diff(integrand.first), integrand.curve.shape
    n, k, cells = len(integrand.hazard), r * r + r + 2, sizes @ (sizes + 1) // 2
    fits_in_memory(
        f"A joint model with {n // len(sizes)} points in time for each of {len(sizes):,} subjects",
        cells + n * k,
        "Give the marker a smoother curve.",
    )
    found = Derivatives(
        np.empty(n),
        np.empty((len(sizes), k)),
        np.empty(cells),
        np.empty((n, k)),
        np.zeros((groups, k, k)),
        np.empty(len(sizes)),
    )
    joint.differentiate(integrand, *nodes.for_kernels, weights, *found)
    return found._replace(corner=found.corner + np.tril(found.corner, -1).transpose(0, 2, 1))
