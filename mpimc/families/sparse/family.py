"""A sparse operator behind the interface."""

from mpimc.deterministic.stored import stored_space
from mpimc.families.sparse.matrix import MatrixOperator
from mpimc.families.sparse.operator import SparseOperator
from mpimc.interface.budget import Budget
from mpimc.interface.family import Family, VectorSpace, digest
from mpimc.settings import Settings
from mpimc.signed.family import SignedFamily


class SparseFamily(SignedFamily, serves=SparseOperator):
    def __init__(self, operator: SparseOperator) -> None:
        super().__init__(operator, operator._columns)


class MatrixFamily(SparseFamily, serves=MatrixOperator):
    def __init__(self, operator: MatrixOperator) -> None:
        super().__init__(operator)
        self.sector_name = Family.sector_name

    def _whole_states(self, settings: Settings) -> int:
        """The matrix is in memory anyway, so only the work limits it."""
        from mpimc.pilot.columns.whole import most_states

        return most_states(self.operator._matrix.nnz / self.space.dimension, settings.eigenpairs)

    def fingerprint(self) -> str:
        return digest(self.operator._columns.arrays, f"{self.which} {self.operator.shift}")

    def vector_space(self, budget: Budget) -> VectorSpace:
        return stored_space(self.operator._matrix, self.symmetric, budget)
