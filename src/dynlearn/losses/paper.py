"""The paper's terms: the errors of states, Jacobians and Hessians, on each branch."""

from typing import Any

from dynlearn.losses.term import LossTerm, Residual, TermBatch


class Matching(LossTerm):
    """The mean squared error of the derivatives of one `order`, on one `branch`."""

    def residual(self, model: Any, batch: TermBatch) -> Residual:
        return batch.mismatch(self.branch, self.order)


class States(Matching):
    branch, order = "nominal", 0


class PerturbedStates(Matching):
    branch, order = "perturbed", 0


class Jacobians(Matching):
    branch, order = "nominal", 1


class Hessians(Matching):
    branch, order = "nominal", 2


class PerturbedJacobians(Matching):
    branch, order = "perturbed", 1


class PerturbedHessians(Matching):
    branch, order = "perturbed", 2


# In the order in which they are summed. Each but the first is weighted by `method.alpha_NAME`.
PAPER: dict[str, type[LossTerm]] = {
    "data": States,
    "mc": PerturbedStates,
    "jac": Jacobians,
    "hes": Hessians,
    "mcjac": PerturbedJacobians,
    "mches": PerturbedHessians,
}
